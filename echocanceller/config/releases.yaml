# What each release saved: its defaults, and each preset's changes to them. `<<` takes over the release before.
# Add a release here once a later one has both a new setting and a changed default or preset.

0.1.0:
  defaults: &defaults-1
    filter.algorithm: subband
    filter.tail_ms: 192
    filter.subband.rule: hinf
    filter.subband.tracking: 0.0003
    filter.fast_hinf.gamma: null
    filter.nlms.step: 0.5
    filter.affine_projection.order: 8
    filter.affine_projection.step: 0.5
    filter.affine_projection.regularization: 0.01
    filter_bank.low_latency: false
    high_pass.cutoff_hz: 40
    delay.max_ms: 1000
    delay.fixed_ms: null
    delay.correct_drift: true
    double_talk.threshold: 0.5
    double_talk.onset_ms: 30
    double_talk.hangover_ms: 200
    suppressor.enabled: true
    suppressor.method: learned
    suppressor.strength: 1
    suppressor.smoothing: false
    suppressor.comfort_noise: true
    suppressor.comfort_noise_db: -15
    line_canceller.enabled: false
    line_canceller.max_tones: 16
    line_canceller.steady_ms: 1000
    line_canceller.max_width_hz: 30
  presets: &presets-1
    subband: {}
    affine-projection: {filter.algorithm: affine-projection, filter.tail_ms: 128}
    fast-hinf: {filter.algorithm: fast-hinf, filter.tail_ms: 128}
    nlms: {filter.algorithm: nlms, filter.tail_ms: 128}
    large-room: {filter.tail_ms: 400, filter.subband.tracking: 0.0001}
    low-cpu: {filter.tail_ms: 45}
    low-latency: {filter_bank.low_latency: true}
    voice-agent:
      <<: &barge-in {double_talk.threshold: 0.9, double_talk.onset_ms: 100, double_talk.hangover_ms: 300}
      suppressor.strength: 1.5
      suppressor.comfort_noise: false

0.2.0:
  defaults: &defaults-2
    <<: *defaults-1
    filter.subband.gamma: null
    suppressor.remove_noise: false
    suppressor.voice_floor_db: -35
    suppressor.half_rate: false
    gain_control.enabled: false
    gain_control.target_dbfs: -24
    gain_control.max_gain_db: 18
  presets: &presets-2
    <<: *presets-1
    call: &call
      suppressor.remove_noise: true
      suppressor.voice_floor_db: -60
      suppressor.comfort_noise_db: -33
      gain_control.enabled: true
    low-cpu: {filter.tail_ms: 45, suppressor.half_rate: true}
    voice-agent: {<<: *barge-in, suppressor.strength: 0.6, suppressor.voice_floor_db: -20}

0.3.0:
  defaults:
    <<: *defaults-2
    filter.auto_tail: true
    suppressor.network: small
    suppressor.voice_floor_db: -47
  presets:
    <<: *presets-2
    call: {<<: *call, suppressor.network: large, suppressor.strength: 1.25}
    voice-agent: {<<: *barge-in, suppressor.network: large, suppressor.strength: 0.37, suppressor.voice_floor_db: -25}
