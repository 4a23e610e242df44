# For calls and meetings: removes the room's noise all the time, and lifts a quiet talker.

suppressor:
  # small costs less, and keeps less of the voice.
  network: large
  # Off, noise is removed only while the far end plays, and the background comes and goes.
  remove_noise: true
  # More removes more echo and noise; less keeps more of the voice.
  strength: 1.25
  # More leaves fewer holes in the voice; less leaves less noise under it.
  voice_floor_db: -60
  # More tells the far end that the line is open; less is quieter.
  comfort_noise_db: -33

gain_control:
  enabled: true
  # The level that a quiet talker is lifted to.
  target_dbfs: -24
