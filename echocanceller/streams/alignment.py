"""Keeps the reference beside the microphone when the two come from separate streams."""

from collections import deque
from statistics import median

from echocanceller.streams.clock import DeviceClock
from echocanceller.streams.resampling_reader import ResamplingReader
from echocanceller.streams.skew import WANDER_S, Skew

_CHECK_INTERVAL_S = 0.05
_GLITCH_STEP_S = 0.002
_MOST_ASTRAY_S = 0.08
_SILENT_STEP_CHECKS = 5
_TOLERATED_S = 0.01
_PULL_BACK_S = 600
_TRIM_PER_S = 2e-6
_MAX_TRIM = 2e-3


class Aligner:
    """Moves the reference's reader so that both readers read what passed their devices at the same moment.

    Every move changes the echo path, so it makes as few as it can. Streams on one clock are paired by count
    and never touched. Lost samples are made up in one jump. Clocks that part are followed by a trim which
    changes slowly enough for the canceller's own drift correction to keep up.
    """

    def __init__(
        self,
        mic: ResamplingReader,
        mic_clock: DeviceClock,
        reference: ResamplingReader,
        reference_clock: DeviceClock,
        lead_s: float,
    ) -> None:
        """`lead_s` pairs each microphone sample with reference from that much later."""
        self._mic, self._reference = mic, reference
        self._clocks = (mic_clock, reference_clock)
        self._lead_s = lead_s
        self.started = False
        self.unreported_losses = 0
        self._checked_s = 0.0
        self._glitches = 0
        self._checks_astray = 0
        self._errors_s: deque[float] = deque(maxlen=round(1 / _CHECK_INTERVAL_S))
        self._skew = Skew()
        self._jumped_s = 0.0

    def follow(self, now_s: float) -> None:
        """Call it often. Neither reader is in its place until `started`."""
        if now_s - self._checked_s < _CHECK_INTERVAL_S:
            return
        elapsed_s, self._checked_s = min(now_s - self._checked_s, 1), now_s
        glitches = sum(clock.glitches for clock in self._clocks)
        mic_offset_s, reference_offset_s = (clock.offset_s(now_s) for clock in self._clocks)
        if mic_offset_s is None or reference_offset_s is None:
            return
        if not self.started:
            self._mic.skip(self._mic.backlog_s)
        offset_s = mic_offset_s - reference_offset_s + self._lead_s
        error_s = _place_s(self._mic) + offset_s - _place_s(self._reference)
        glitched, self._glitches = glitches != self._glitches, glitches
        if not self.started:
            self._reference.skip(error_s)
            self.started = True
        elif not self._make_up_for_loss(error_s, glitched):
            self._skew.add(now_s, mic_offset_s, reference_offset_s + self._jumped_s)
            self._follow_drift(elapsed_s, error_s)

    def _make_up_for_loss(self, error_s: float, glitched: bool) -> bool:
        """Jump back to the alignment of a moment ago if samples were lost. False if all is steady."""
        usual_s = median(self._errors_s or [0.0])
        astray = abs(error_s - usual_s) > WANDER_S or abs(error_s) > _MOST_ASTRAY_S
        self._checks_astray = self._checks_astray + 1 if astray else 0
        if self._checks_astray >= _SILENT_STEP_CHECKS or (
            glitched and abs(error_s - usual_s) > _GLITCH_STEP_S
        ):
            if abs(usual_s) > _MOST_ASTRAY_S / 2:
                usual_s = 0.0
                self._errors_s.clear()
            self._reference.skip(error_s - usual_s)
            self._jumped_s += error_s - usual_s
            self._skew.restart_window()
            self._checks_astray = 0
            self.unreported_losses += not glitched
            return True
        if not self._checks_astray:
            self._errors_s.append(error_s)
        return self._checks_astray > 0

    def _follow_drift(self, elapsed_s: float, error_s: float) -> None:
        if (drift := self._skew.rate) is None:
            return
        excess_s = error_s - min(max(error_s, -_TOLERATED_S), _TOLERATED_S)
        wanted = min(max(drift + excess_s / _PULL_BACK_S, -_MAX_TRIM), _MAX_TRIM)
        most = _TRIM_PER_S * elapsed_s
        self._reference.trim += min(max(wanted - self._reference.trim, -most), most)


def _place_s(reader: ResamplingReader) -> float:
    return reader.position / reader.ring.sample_rate
