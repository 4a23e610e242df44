"""Keeps the reference and the microphone in step when a program lets them slip apart."""
