"""The line canceller, for hum and other steady tones."""
