"""Writes a running canceller's signals to a folder that `replay` opens. It needs no sound library."""
