"""The dashboard, keys, tables and messages."""
