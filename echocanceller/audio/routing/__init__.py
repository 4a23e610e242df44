"""Chooses a device for each role, and refuses routes that would howl."""
