"""The adaptive filters."""
