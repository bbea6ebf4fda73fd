"""The laboratory: a simulated plant, a simulated PLC and attacks on it."""
