"""Searches two whole recordings for the echo: its lag, its drift, skips, and a wrong sample rate."""
