"""Scores configs on recorded pairs, ranks them, and searches for better settings."""
