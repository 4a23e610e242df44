"""Timing in NumPy, between frames: finds the echo again when it slips out of the range of delays."""
