"""Timing in NumPy, between frames: keeps the reference in step when the signals slip out of the delay range."""
