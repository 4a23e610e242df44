"""The slow control of the streams, in Python: alignment, clock skew, and the buffers' sizes."""
