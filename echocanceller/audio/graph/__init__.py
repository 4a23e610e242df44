"""What the audio thread runs for each block, compiled so that it never waits for Python."""
