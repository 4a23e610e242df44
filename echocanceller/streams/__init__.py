"""Audio in motion: rings, queues, and the links between devices' clocks."""
