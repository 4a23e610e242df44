# Every setting of this release, each away from its default.
microphones:
  combine: first
filter:
  algorithm: affine-projection
  tail_ms: 96.0
  auto_tail: false
  subband:
    rule: nlms
    gamma: 10.0
    tracking: 0.00015
  fast_hinf:
    gamma: 150.0
  nlms:
    step: 0.25
    pre_emphasis: 0.5
  affine_projection:
    order: 4
    step: 0.5
    regularization: 0.005
filter_bank:
  low_latency: true
high_pass:
  cutoff_hz: 20.0
delay:
  max_ms: 500.0
  fixed_ms: 150.0
  correct_drift: false
double_talk:
  control: geigel
  step_threshold_db: 3.0
  geigel_threshold: 0.75
  correlation_threshold: 0.85
  threshold: 0.25
  onset_ms: 15.0
  hangover_ms: 100.0
suppressor:
  enabled: false
  method: combined
  network: large
  strength: 0.5
  remove_noise: true
  voice_floor_db: -25.0
  half_rate: true
  smoothing: true
  comfort_noise: false
  comfort_noise_db: -9.0
gain_control:
  enabled: true
  target_dbfs: -20.0
  max_gain_db: 12.0
line_canceller:
  enabled: true
  max_tones: 8
  steady_ms: 500.0
  max_width_hz: 15.0
