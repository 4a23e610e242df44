# Nishiyama's fast H-infinity filter. Learns speech far sooner than NLMS, at several times its cost.

filter:
  algorithm: fast-hinf
  # The cost grows in proportion to the tail.
  tail_ms: 256
  fast_hinf:
    # The filter remembers gamma squared samples. null chooses 20 times its taps: gamma 286 for this tail.
    # Less follows movement sooner, but under 5 times it keeps restarting on speech, and you get a warning.
    # At the paper's gamma of 2 it remembers four samples, and removes nothing.
    gamma: null

double_talk:
  # Or geigel or cross-correlation, the classical detectors, or off to watch the filter diverge.
  control: step
  # More learns sooner; less holds better under a voice.
  step_threshold_db: 0
