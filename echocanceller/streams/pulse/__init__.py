"""Streams on PulseAudio or PipeWire, through libpulse."""
