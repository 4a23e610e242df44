"""The canceller under voice agent frameworks. The public names are `pipecat.cancel_echo` and
`livekit.cancel_echo`, each of which needs the extra of its name."""
