"""The back end for Windows, macOS and bare ALSA devices."""
