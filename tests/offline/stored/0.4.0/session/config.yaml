microphones:
  combine: beam
filter:
  algorithm: subband
  tail_ms: 192.0
  auto_tail: true
  subband:
    rule: hinf
    gamma: null
    tracking: 0.0003
  fast_hinf:
    gamma: null
  nlms:
    step: 0.7
    pre_emphasis: 0.9
  affine_projection:
    order: 8
    step: 0.25
    regularization: 0.05
filter_bank:
  low_latency: false
high_pass:
  cutoff_hz: 40.0
delay:
  max_ms: 1000.0
  fixed_ms: null
  correct_drift: true
double_talk:
  control: step
  step_threshold_db: 0.0
  geigel_threshold: 0.5
  correlation_threshold: 0.95
  threshold: 0.5
  onset_ms: 30.0
  hangover_ms: 200.0
suppressor:
  enabled: true
  method: learned
  network: small
  strength: 1.0
  remove_noise: false
  voice_floor_db: -47.0
  half_rate: false
  smoothing: false
  comfort_noise: true
  comfort_noise_db: -15.0
gain_control:
  enabled: false
  target_dbfs: -24.0
  max_gain_db: 18.0
line_canceller:
  enabled: false
  max_tones: 16
  steady_ms: 1000.0
  max_width_hz: 30.0
