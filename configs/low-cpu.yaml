# For small machines and for many streams. Removes less echo in rooms that ring.

filter:
  # Shorter costs less, and leaves more of the reverberation to the suppressor.
  tail_ms: 45

suppressor:
  # The network runs on every second frame, and follows a voice less closely.
  half_rate: true
