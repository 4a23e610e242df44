"""`stats.problem`: why the echo is not being removed."""
