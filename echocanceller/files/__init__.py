"""Reading, repairing and writing sound files."""
