"""The signals' recent past: delay lines, and the aligned reference."""
