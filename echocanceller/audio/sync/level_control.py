"""Holds an output's buffer at the size that its dropouts call for."""

from echocanceller.audio.buffers.clock_bridge import ClockBridge
from echocanceller.audio.buffers.device_buffers import NO_LOW_WATER, Playback
from echocanceller.audio.sync.sizing import BufferSize

_CHECK_INTERVAL_S = 0.5  # The low-water mark is taken over this much time.
_SETTLING_S = 3.0  # The time constant with which the level is corrected.
_MAX_TRIM = 2e-3  # 3.5 cents of pitch, which nobody hears.
_EXCESS_S = 0.02  # More than this, left over from a stall, is cut out: trimming it away would take too long.
_BURST_S = 0.06  # A source may deliver this much at once without any being cut.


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
