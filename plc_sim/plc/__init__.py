"""The simulated PLC, without its network."""
