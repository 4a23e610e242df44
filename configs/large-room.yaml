# A fixed tail for a room that rings. The default fits its tail to the room by itself, and as a rule does better.

filter:
  # Longer models more of the reverberation, and costs more.
  tail_ms: 400
  subband:
    # A long filter has more to get wrong. More follows movement sooner; less cancels a still room more deeply.
    tracking: 1e-4
