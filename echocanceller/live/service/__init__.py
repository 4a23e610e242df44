"""`live --system` as a systemd user service."""
