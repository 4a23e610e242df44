"""Finds the echo in a whole recording, by generalised cross-correlation (GCC) of the whitened signals.

Positions and lags count samples at 8 kHz. A lag is how much later a sound comes in the microphone than in the
reference. An anchor is a window of the microphone that matches at some lag, a run is a row of anchors at one
lag, and a chain is the runs that make up the recording. `timing.find_timing` is the way in.
"""
