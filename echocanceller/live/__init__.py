"""A canceller on live devices: LiveSession, its thread, and recording."""
