"""Scores configs on recorded pairs, and ranks them."""
