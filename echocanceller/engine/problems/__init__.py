"""Finds out why the echo is not being removed."""
