# Normalised least mean squares, the textbook baseline. Simple and steady, but slow to learn speech.

filter:
  algorithm: nlms
  # Longer suits reverberant rooms, learns more slowly and costs more.
  tail_ms: 256
  nlms:
    # More learns sooner; less settles deeper.
    step: 0.7
    # Flattens speech, which NLMS then learns sooner. 0 is plain NLMS.
    pre_emphasis: 0.9

double_talk:
  # Or geigel or cross-correlation, the classical detectors, or off to watch the filter diverge.
  control: step
  # More learns sooner; less holds better under a voice.
  step_threshold_db: 0
