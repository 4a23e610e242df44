"""Turns a run of stats into warnings in plain words."""

from echocanceller.engine.metering.stats import Stats

SILENT_MIC = "The microphone is silent. Check its mute switch, its volume and the permission to use it."
SILENT_REFERENCE = "The reference is silent: nothing is playing, so there is no echo to cancel."
CLIPPING = "The microphone is clipping. Turn down the speakers or the microphone."
NO_ECHO = "No echo found. That is normal on headphones; otherwise check the speakers and the reference."

_SILENT_MIC_DBFS = -90.0  # Below the noise of any working microphone.
_SILENT_REFERENCE_DBFS = -70.0
_MIC_PATIENCE_S = 3.0
_REFERENCE_PATIENCE_S = 10.0  # Longer than a pause in speech.
_ECHO_PATIENCE_S = 6.0
_CLIPPING_SHOWN_S = 3.0


class Alerts:
    """Feed it snapshots in order; it says what is wrong now. Time is the audio's, not the clock's."""

    def __init__(self) -> None:
        self._restart(0.0)

    def _restart(self, time_s: float) -> None:
        self._time_s = self._mic_heard_s = self._reference_heard_s = time_s
        self._clipped_s = -_CLIPPING_SHOWN_S
        self._clipped_samples = 0

    def check(self, stats: Stats) -> list[str]:
        now_s = stats.time_s
        if now_s < self._time_s:
            self._restart(now_s)
        self._time_s = now_s
        if stats.mic_dbfs > _SILENT_MIC_DBFS:
            self._mic_heard_s = now_s
        if stats.reference_dbfs > _SILENT_REFERENCE_DBFS:
            self._reference_heard_s = now_s
        if stats.clipped_samples > self._clipped_samples:
            self._clipped_s = now_s
        self._clipped_samples = stats.clipped_samples

        mic_silent = now_s - self._mic_heard_s >= _MIC_PATIENCE_S
        conditions = {
            SILENT_MIC: mic_silent,
            CLIPPING: now_s - self._clipped_s < _CLIPPING_SHOWN_S,
            NO_ECHO: stats.delay_ms is None and stats.far_active_s >= _ECHO_PATIENCE_S and not mic_silent,
            SILENT_REFERENCE: now_s - self._reference_heard_s >= _REFERENCE_PATIENCE_S,
        }
        return [words for words, holds in conditions.items() if holds]
