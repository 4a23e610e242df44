# Fast affine projection. Learns speech sooner than NLMS for little more cost, and minds noise more.

filter:
  algorithm: affine-projection
  # Longer suits reverberant rooms, learns more slowly and costs more.
  tail_ms: 256
  affine_projection:
    # More learns speech sooner, costs more and amplifies noise. Order 1 is plain NLMS.
    order: 8
    # More learns sooner; less settles deeper.
    step: 0.25
    # More resists noise; less learns sooner.
    regularization: 0.05

double_talk:
  # Or geigel or cross-correlation, the classical detectors, or off to watch the filter diverge.
  control: step
  # More learns sooner; less holds better under a voice.
  step_threshold_db: 0
