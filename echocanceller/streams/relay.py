"""Carries a stream from one clock to an output on another, at a steady latency."""

from echocanceller.streams.buffers import Playback
from echocanceller.streams.resampling_reader import ResamplingReader
from echocanceller.streams.ring import Ring

_CHECK_INTERVAL_S = 0.5
_SETTLING_S = 10.0
_MAX_TRIM = 2e-3  # 3.5 cents of pitch, which nobody hears.
_EXCESS_S = 0.04  # More than this, left over from a stall, is cut out: trimming it away would take too long.
_STALE_S = 0.5
_UNKNOWN_JITTER_S = 0.02  # Allowed for at the start, until the level has shown how far it dips.


class Relay:
    """Resamples a little faster or slower, so that the output always has `slack_s` in hand and no more."""

    def __init__(self, source: Ring, output: Playback, slack_s: float) -> None:
        self._rate = output.pending.sample_rate
        self._reader = ResamplingReader(source, self._rate)
        self._reader.position = float(source.written)
        self._output = output
        self._slack_s = slack_s
        self._checked_s: float | None = None
        output.cushion_frames = round((slack_s + _UNKNOWN_JITTER_S) * self._rate)

    @property
    def latency_s(self) -> float:
        return self._output.pending_frames / self._rate

    def pump(self, now_s: float) -> None:
        output = self._output
        if self._reader.backlog_s > _STALE_S:
            self._reader.skip(self._reader.backlog_s)
        output.pending.write(self._reader.read(self._reader.available()))
        if self.latency_s > self._slack_s + _STALE_S:
            output.discard(keep_frames=output.cushion_frames)
        if self._checked_s is None or now_s - self._checked_s >= _CHECK_INTERVAL_S:
            self._checked_s = now_s
            self._hold_level()

    def _hold_level(self) -> None:
        output = self._output
        least_frames, output.least_frames = output.least_frames, output.pending.capacity
        excess_s = min(least_frames, output.pending_frames) / self._rate - self._slack_s
        if excess_s > _EXCESS_S:
            # The block that fades out is played from what is discarded.
            cut_frames = round(excess_s * self._rate) + output.block_frames
            output.discard(keep_frames=max(output.pending_frames - cut_frames, 0))
        else:
            self._reader.trim = min(max(excess_s / _SETTLING_S, -_MAX_TRIM), _MAX_TRIM)
