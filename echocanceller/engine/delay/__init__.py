"""Measures the echo's delay and drift in every frame."""
