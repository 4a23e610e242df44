# The default. A Kalman filter in each frequency band, which keeps learning while both ends talk.

filter:
  algorithm: subband
  # The tail grows where the room rings, and shrinks where it is dry. Off, it stays at tail_ms.
  auto_tail: true
  subband:
    # nlms is for comparison. It learns more slowly, needs double_talk.control, and costs more,
    # since the default filters still run under it.
    rule: hinf
    # null is the Kalman limit of the H-infinity recursion. A number makes it an H-infinity filter:
    # less follows movement sooner, cancels less deeply, and keeps less of the voice.
    gamma: null
    # More follows movement sooner; less cancels a still room more deeply.
    tracking: 3e-4

suppressor:
  # More removes more echo; less keeps more of the voice.
  strength: 1
