"""PulseAudio and PipeWire."""
