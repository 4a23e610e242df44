preset: voice-agent
delay:
  max_ms: 1500.0
suppressor:
  strength: 1.5
