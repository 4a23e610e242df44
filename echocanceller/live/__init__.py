"""Runs a canceller on live devices: LiveSession, its threads, and the service."""
