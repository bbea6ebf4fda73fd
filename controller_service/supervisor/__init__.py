"""The modes: step(observation) -> command, with no I/O and no clock. Not a public interface."""
