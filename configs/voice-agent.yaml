# For a voice agent: keeps the most words for its speech recogniser, and does not let it interrupt itself.

suppressor:
  # small costs less, and keeps fewer words.
  network: large
  # More keeps more of the agent's own words from its speech recogniser; less keeps more of the user's.
  strength: 0.37
  # A recogniser minds holes in a voice more than faint echo under it. More leaves fewer holes.
  voice_floor_db: -25

double_talk:
  # More gives fewer false barge-ins; less notices a voice sooner.
  threshold: 0.9
  # Longer ignores knocks and slips of echo; shorter notices a voice sooner.
  onset_ms: 100
  # Longer bridges the pauses in a sentence; shorter gives the turn back sooner.
  hangover_ms: 300
