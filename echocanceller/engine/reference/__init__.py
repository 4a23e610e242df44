"""The reference as the caller hands it over: stored by time, and brought to the microphone's rate."""
