"""Recordings: replaying, comparing and scoring."""
