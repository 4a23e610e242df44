"""Decides how long the echo guard stays armed after a dropout."""

from echocanceller.audio.graph.echo_guard import EchoGuard
from echocanceller.engine.health.states import Health
from echocanceller.engine.slips.engine_status import EngineStatus

# How long after its strongest arrival an echo can still be heard, in an ordinary room.
_REVERBERATION_S = 0.35
# The health state takes this much of the far end's sound to notice that the echo was lost.
_CANCELLING_S = 0.3
# A poor loudspeaker or a near voice can keep the error high. By now the suppressor has taken over.
_LONGEST_S = 3.0


class GuardControl:
    """The audio thread arms the guard. It is disarmed here, in time counted while the far end sounds."""

    def __init__(self, guard: EchoGuard) -> None:
        self._guard = guard
        self._alarms = 0
        self._alarm_s = self._failing_s = 0.0

    def update(self, engine: EngineStatus, is_aligned: bool) -> None:
        now = self._guard.now
        alarms, far_sound_s = int(now["alarms"][0]), float(now["far_sound_s"][0])
        if engine.delay is None or engine.health == Health.NO_ECHO:
            # No echo is known, as at the start and on headphones, so muting could only harm the voice.
            now["echo_s"], now["cleared"] = 0, alarms
            return
        delay_s = engine.delay / self._guard.sample_rate
        now["echo_s"] = delay_s + _REVERBERATION_S
        if alarms != self._alarms or not is_aligned:
            self._alarms, self._alarm_s = alarms, far_sound_s
        # Until the delay has passed, the microphone still hears what was played before the dropout.
        if engine.health != Health.CANCELLING or far_sound_s - self._alarm_s <= delay_s:
            self._failing_s = far_sound_s
        if far_sound_s - self._failing_s >= _CANCELLING_S or far_sound_s - self._alarm_s >= _LONGEST_S:
            now["cleared"] = alarms
