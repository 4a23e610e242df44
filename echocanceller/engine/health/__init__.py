"""The one answer to whether the echo is being removed."""
