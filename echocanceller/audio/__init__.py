"""Sound devices: finding them, and moving audio between them and the canceller in real time."""
