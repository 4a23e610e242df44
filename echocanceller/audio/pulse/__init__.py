"""The back end for PulseAudio and PipeWire: libpulse carries the audio, and `pactl` does the rest."""
