"""Keeps the reference in sync with the microphone when the two come from separate streams."""

import math
from collections import deque
from statistics import median

from echocanceller.audio.buffers.clock import DeviceClock
from echocanceller.audio.graph.pairing import Pairing

_CHECK_INTERVAL_S = 0.08  # Between two comparisons of the clocks.
# A sound server's period beats against our callback's, which makes an offset wander by up to one period even
# with no skew. So only a larger change is evidence, and the skew is estimated from minutes of history.
_WANDER_S = 0.025
_GLITCH_STEP_S = 0.002  # After a device reports an xrun, a step of this size counts as lost samples.
_UNREPORTED_STEP_CHECKS = 3  # Without such a report, a step must last for this many checks.
_MAX_OFFSET_ERROR_S = 0.08  # A larger error counts as a step, however slowly it came.
_DEAD_BAND_S = 0.01  # A smaller error is left alone.
_CORRECTION_TIME_S = 600  # The time constant with which the rest is trimmed away.
_TRIM_SLEW_PER_S = 2e-6  # The engine's own drift correction keeps up with this.
_MAX_TRIM = 2e-3  # No working sound card's clock is further off.
_SKEW_WINDOW_S = 10.0  # The skew is fitted to one point for each window.
_SKEW_WINDOWS = 60  # Ten minutes of history.


class ReferenceSync:
    """Moves the reference's reader so that both readers read what passed their devices at the same moment.

    Every move changes the echo's delay, so it makes as few as it can. Streams on one clock stay paired sample
    for sample. Lost samples are corrected in one jump. Clock drift is corrected by trimming the resampling
    ratio, slowly enough for the canceller's own drift correction to keep up.
    """

    def __init__(
        self, pairing: Pairing, mic_clock: DeviceClock, reference_clock: DeviceClock, lead_s: float
    ) -> None:
        """`lead_s` pairs each microphone sample with reference from that much later."""
        self._pairing = pairing
        self._clocks = (mic_clock, reference_clock)
        self._lead_s = lead_s
        self.started = False
        self.losses = 0
        """Steps that it has corrected."""
        self._checked_s = 0.0
        self._breaks = 0
        self._outlier_checks = 0
        self._errors_s: deque[float] = deque(maxlen=round(1 / _CHECK_INTERVAL_S))
        self._skew = _SkewEstimator()
        self._jumped_s = 0.0

    @property
    def is_settled(self) -> bool:
        return self.started and not self._outlier_checks and self._breaks == self._count_breaks()

    def _count_breaks(self) -> int:
        return sum(clock.breaks for clock in self._clocks)

    def update(self, time_s: float) -> None:
        """Call it often. The readers are not aligned until `started`."""
        if time_s - self._checked_s < _CHECK_INTERVAL_S:
            return
        elapsed_s, self._checked_s = min(time_s - self._checked_s, 1), time_s
        breaks = self._count_breaks()
        mic_offset_s, reference_offset_s = (clock.offset_s(time_s) for clock in self._clocks)
        if mic_offset_s is None or reference_offset_s is None:
            return
        offset_s = mic_offset_s - reference_offset_s + self._lead_s
        error_s = self._pairing.gap_s + offset_s
        glitched, self._breaks = breaks != self._breaks, breaks
        if not self.started:
            self._pairing.move_reference(error_s)
            self.started = True
        elif not self._correct_step(error_s, glitched):
            self._skew.add(time_s, mic_offset_s, reference_offset_s + self._jumped_s)
            self._track_drift(elapsed_s, error_s)

    def _correct_step(self, error_s: float, glitched: bool) -> bool:
        """If samples were lost, jump back to the earlier offset. True while a step is seen or suspected."""
        usual_s = median(self._errors_s or [0.0])
        is_outlier = abs(error_s - usual_s) > _WANDER_S or abs(error_s) > _MAX_OFFSET_ERROR_S
        self._outlier_checks = self._outlier_checks + 1 if is_outlier else 0
        if self._outlier_checks >= _UNREPORTED_STEP_CHECKS or (
            glitched and abs(error_s - usual_s) > _GLITCH_STEP_S
        ):
            if abs(usual_s) > _MAX_OFFSET_ERROR_S / 2:
                usual_s = 0.0
                self._errors_s.clear()
            self._pairing.move_reference(error_s - usual_s)
            self._jumped_s += error_s - usual_s
            self._skew.restart_window()
            self._outlier_checks = 0
            self.losses += 1
            return True
        if not self._outlier_checks:
            self._errors_s.append(error_s)
        return self._outlier_checks > 0

    def _track_drift(self, elapsed_s: float, error_s: float) -> None:
        if (drift := self._skew.rate) is None:
            return
        excess_s = error_s - min(max(error_s, -_DEAD_BAND_S), _DEAD_BAND_S)
        wanted = min(max(drift + excess_s / _CORRECTION_TIME_S, -_MAX_TRIM), _MAX_TRIM)
        most = _TRIM_SLEW_PER_S * elapsed_s
        reference = self._pairing.reference.now
        reference["trim"] += min(max(wanted - reference["trim"][0], -most), most)


class _SkewEstimator:
    """How fast two devices' clocks drift apart, as a median of slopes."""

    def __init__(self) -> None:
        self.rate: float | None = None
        """Seconds per second. None until the clocks have drifted apart by more than wander can explain."""
        self._points: deque[tuple[float, float]] = deque(maxlen=_SKEW_WINDOWS)
        self._window_start_s: float | None = None
        self._min_offsets_s = (math.inf, math.inf)
        self._first_gap_s: float | None = None

    def add(self, time_s: float, first_offset_s: float, second_offset_s: float) -> None:
        """Offsets as `DeviceClock` gives them. The rate is that of the first less the second."""
        if self._window_start_s is None:
            self._window_start_s = time_s
        self._min_offsets_s = (
            min(self._min_offsets_s[0], first_offset_s),
            min(self._min_offsets_s[1], second_offset_s),
        )
        if time_s - self._window_start_s >= _SKEW_WINDOW_S:
            self._estimate(time_s, self._min_offsets_s[0] - self._min_offsets_s[1])
            self.restart_window()

    def restart_window(self) -> None:
        self._window_start_s, self._min_offsets_s = None, (math.inf, math.inf)

    def _estimate(self, time_s: float, gap_s: float) -> None:
        self._points.append((time_s, gap_s))
        if self._first_gap_s is None:
            self._first_gap_s = gap_s
        points = list(self._points)
        if len(points) >= 4 and (self.rate is not None or abs(gap_s - self._first_gap_s) > _WANDER_S):
            # Each slope spans a quarter of the history. A step affects under half, so the median ignores it.
            later = points[len(points) // 4 :]
            self.rate = median((b[1] - a[1]) / (b[0] - a[0]) for a, b in zip(points, later, strict=False))
