"""What code that runs without the GIL needs of the system: C calls, the time, locks and priority."""
