"""Moves audio between devices and threads: ring buffers, queues, and compensation of clock drift."""
