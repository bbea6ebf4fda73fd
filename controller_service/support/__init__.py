"""Plumbing that the controller and the simulator share. No mathematics, and not a public interface."""
