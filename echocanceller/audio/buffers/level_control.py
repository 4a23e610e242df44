"""Holds an output's buffer at the size that its dropouts call for."""

import math

from echocanceller.audio.buffers.clock_bridge import ClockBridge
from echocanceller.audio.buffers.device_buffers import NO_LOW_WATER, Playback

_CHECK_INTERVAL_S = 0.5  # The low-water mark is taken over this much time.
_SETTLING_S = 3.0  # The time constant with which the level is corrected.
_MAX_TRIM = 2e-3  # 3.5 cents of pitch, which nobody hears.
_EXCESS_S = 0.02  # More than this, left over from a stall, is cut out: trimming it away would take too long.
_BURST_S = 0.06  # A source may deliver this much at once without any being cut.
_GROWTH_RATIO = 1.5  # At each dropout.
_GROWTH_STEP_S = 0.005  # Added to that, so that a small buffer grows quickly too.
_LARGEST_S = 0.25  # Beyond this the latency would spoil a conversation.
_ONE_DROPOUT_S = 0.4  # Underruns this close together have one cause.
_SHRINK_RATIO = 0.75  # After each calm spell.
_FIRST_CALM_S = 10.0  # How long such a spell is at first.
_LONGEST_CALM_S = 320.0  # And after five doublings.
_LEAST_DEVICE_BUFFER_S = 0.02  # Two blocks.
_RECURRING_S = 30.0  # A second xrun within this time shows that the device's own buffer is too small.


class BufferSize:
    """Starts at `least_s`, grows at each dropout, and shrinks a step after each calm spell.

    A dropout soon after shrinking doubles the calm that is needed, so that a load which lasts is not probed
    again and again at the listener's cost.
    """

    def __init__(self, least_s: float) -> None:
        self.least_s = self.size_s = least_s
        self._calm_s = _FIRST_CALM_S
        self._changed_s: float | None = None
        self._has_shrunk = False

    @property
    def grown_s(self) -> float:
        """The size after one more dropout."""
        return min(_GROWTH_RATIO * self.size_s + _GROWTH_STEP_S, max(_LARGEST_S, self.least_s))

    def update(self, time_s: float, dropped_out: bool) -> None:
        since_s = _LONGEST_CALM_S if self._changed_s is None else time_s - self._changed_s
        if dropped_out and (self._has_shrunk or since_s > _ONE_DROPOUT_S):
            if since_s >= _LONGEST_CALM_S:
                self._calm_s = _FIRST_CALM_S
            elif self._has_shrunk and since_s < 2 * self._calm_s:
                self._calm_s = min(2 * self._calm_s, _LONGEST_CALM_S)
            self.size_s, self._changed_s, self._has_shrunk = self.grown_s, time_s, False
        elif self.size_s > self.least_s and since_s >= self._calm_s:
            self.size_s = max(_SHRINK_RATIO * self.size_s, self.least_s)
            self._changed_s, self._has_shrunk = time_s, True


class DeviceBuffer:
    """The latency asked of PortAudio. Changing it means reopening the streams, so it never shrinks."""

    def __init__(self, least_s: float) -> None:
        self.size_s = max(least_s, _LEAST_DEVICE_BUFFER_S)
        self._glitches = 0
        self._glitched_s = -math.inf

    def grow_if_needed(self, time_s: float, glitches: int) -> bool:
        """`glitches` counts the xruns of the open streams. One alone is not worth the gap of reopening."""
        glitched, self._glitches = glitches > self._glitches, glitches
        since_s = time_s - self._glitched_s
        if not glitched or since_s < _ONE_DROPOUT_S:
            return False
        if since_s > _RECURRING_S or 2 * self.size_s > _LARGEST_S:
            self._glitched_s = time_s
            return False
        self.size_s, self._glitches, self._glitched_s = 2 * self.size_s, 0, -math.inf
        return True


class LevelControl:
    """Trims the bridge's resampling ratio, to hold the buffer's low-water mark at `size`. With no bridge
    it only sets how much is written ahead."""

    def __init__(
        self, output: Playback, bridge: ClockBridge | None, size: BufferSize, period_s: float
    ) -> None:
        """`period_s` is how much the device takes at a time."""
        self._output, self.bridge, self._size, self._period_s = output, bridge, size, period_s
        self._rate = output.pending.sample_rate
        self._checked_s = 0.0
        self._underruns = 0
        self._publish(size.size_s)

    @property
    def underruns(self) -> int:
        """The mixer always has a block ready, so without a bridge only the device can run dry."""
        return int(self._output.now["underruns"][0]) if self.bridge else self._output.clock.glitches

    def update(self, time_s: float) -> None:
        underruns, size = self.underruns, self._size
        dropped_out, self._underruns = underruns != self._underruns, underruns
        if dropped_out or time_s - self._checked_s >= _CHECK_INTERVAL_S:
            self._checked_s = time_s
            size.update(time_s, dropped_out)
            low_water_frames = int(self._output.now["low_water"][0])
            self._output.now["low_water"] = NO_LOW_WATER
            is_running = low_water_frames != NO_LOW_WATER
            # The audio thread refills at once after an underrun, so it is told the next size in advance.
            self._publish(size.grown_s if self.bridge and is_running else size.size_s)
            if self.bridge and is_running and not dropped_out:
                self._steer(self.bridge, min(low_water_frames, self._output.queued_frames) / self._rate)

    def _publish(self, size_s: float) -> None:
        if self.bridge:
            self.bridge.now["ceiling"] = round((size_s + 3 * self._period_s + _BURST_S) * self._rate)
        self._output.now["prefill"] = round((size_s + self._period_s) * self._rate)

    def _steer(self, bridge: ClockBridge, low_water_s: float) -> None:
        excess_s = low_water_s - self._size.size_s
        if excess_s > max(_EXCESS_S, self._size.size_s / 2):
            bridge.now["cut_wanted"] += round(excess_s * self._rate)
            bridge.reader.now["trim"] = 0
        else:
            bridge.reader.now["trim"] = min(max(excess_s / _SETTLING_S, -_MAX_TRIM), _MAX_TRIM)
