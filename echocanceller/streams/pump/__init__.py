"""The microphone's way through the canceller, on the audio thread and without Python."""
