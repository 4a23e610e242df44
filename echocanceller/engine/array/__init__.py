"""Several microphones: which channels to use, an echo filter for each, and a beamformer on their errors.

One channel, the *lead*, goes through the pipeline as a single microphone does, and the others *follow* its
filter. The beam is handed to the suppressor as a correction to the lead's signals.
"""
