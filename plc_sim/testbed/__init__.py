"""Puts plant, PLC and controller together."""
