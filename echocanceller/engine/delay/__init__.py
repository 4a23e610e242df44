"""Timing in compiled code, in every frame: the echo's delay, its drift and its jumps."""
