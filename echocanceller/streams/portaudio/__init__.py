"""Streams through PortAudio: on Windows, on macOS, and on ALSA devices."""
