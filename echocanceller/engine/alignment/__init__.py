"""Keeps the reference in step with the microphone when the two slip out of the engine's range of delays."""
