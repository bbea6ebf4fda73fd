"""Learning from a recorded log: reading it, cleaning it, and judging the fit."""
