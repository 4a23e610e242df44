"""Rooms and calls for the demo, the tests and training."""
