"""The signal processing. `pipeline.py` shows a frame's way through the stages, which are the folders."""
