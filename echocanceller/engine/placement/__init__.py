"""Where the reference is read, and when the filter is saved, restored or started again."""
