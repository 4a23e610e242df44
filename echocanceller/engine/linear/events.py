"""What the delay estimator can ask of the adaptive filters, at the end of a frame."""

UNCHANGED, SAVE, RESTORE, RELEARN = range(4)
