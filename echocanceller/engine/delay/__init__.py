"""Delay estimation and drift tracking, which say where the reference is read."""
