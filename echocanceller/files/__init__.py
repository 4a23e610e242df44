"""Reading and writing sound files and videos."""
