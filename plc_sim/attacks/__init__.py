"""Malicious programs for the simulated PLC, and the attacker who writes the optimising ones."""
