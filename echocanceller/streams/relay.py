"""Carries a stream from one clock to an output on another, at a steady latency."""

from echocanceller.streams.buffers import Playback
from echocanceller.streams.resampling_reader import ResamplingReader
from echocanceller.streams.ring import Ring

_CHECK_INTERVAL_S = 0.5
_SETTLING_S = 10.0  # The time constant with which the fill level is corrected.
_MAX_TRIM = 2e-3  # 3.5 cents of pitch, which nobody hears.
_EXCESS_S = 0.04  # More than this, left over from a stall, is cut out: trimming it away would take too long.
_STALE_S = 0.5
_INITIAL_JITTER_S = 0.02  # Extra prefill, until the low-water mark has been measured.


class Relay:
    """Resamples a little faster or slower, to hold the output buffer's low-water mark at `slack_s`."""

    def __init__(self, source: Ring, output: Playback, slack_s: float) -> None:
        self._rate = output.pending.sample_rate
        self._reader = ResamplingReader(source, self._rate)
        self._reader.position = float(source.written)
        self._output = output
        self._slack_s = slack_s
        self._checked_s: float | None = None
        output.prefill_frames = round((slack_s + _INITIAL_JITTER_S) * self._rate)

    @property
    def latency_s(self) -> float:
        return self._output.pending_frames / self._rate

    def pump(self, now_s: float) -> None:
        output = self._output
        if self._reader.backlog_s > _STALE_S:
            self._reader.skip(self._reader.backlog_s)
        output.pending.write(self._reader.read(self._reader.available()))
        if self.latency_s > self._slack_s + _STALE_S:
            output.discard(keep_frames=output.prefill_frames)
        if self._checked_s is None or now_s - self._checked_s >= _CHECK_INTERVAL_S:
            self._checked_s = now_s
            self._control_fill_level()

    def _control_fill_level(self) -> None:
        output = self._output
        low_water_frames, output.low_water_frames = output.low_water_frames, output.pending.capacity
        excess_s = min(low_water_frames, output.pending_frames) / self._rate - self._slack_s
        if excess_s > _EXCESS_S:
            # `discard` plays one more block as it fades out, so cut that much more.
            cut_frames = round(excess_s * self._rate) + output.block_frames
            output.discard(keep_frames=max(output.pending_frames - cut_frames, 0))
        else:
            self._reader.trim = min(max(excess_s / _SETTLING_S, -_MAX_TRIM), _MAX_TRIM)
