"""Switches between the cleaned voice and the raw microphone without a click."""

from typing import NamedTuple

from echocanceller.audio.buffers.ring import Ring, Samples, append, create_ring, fetch
from echocanceller.jit.kernel import Floats, Scalars, kernel, scalars, zeros

_FADE_S = 0.02  # Of the cross-fade.
_HISTORY_S = 0.15  # More than the longest latency and a block.


class Bypass(NamedTuple):
    raw: Ring
    delayed: Samples
    delayed_as_before: Samples
    """Delayed by the previous block's latency, so that a change of latency is cross-faded too."""
    now: Scalars
    """`raw_gain` moves to 1 while the bypass is `wanted`, and back to 0."""


def create_bypass(sample_rate: int, most_frames: int) -> Bypass:
    now = scalars(wanted=False, raw_gain=0.0, latency_samples=0)
    return Bypass(create_ring(sample_rate, 1, _HISTORY_S), zeros(most_frames, 1), zeros(most_frames, 1), now)


@kernel
def apply_bypass(bypass: Bypass, mic: Samples, voice: Floats, latency_samples: int) -> None:
    """`voice` lags `mic` by `latency_samples`; so does the raw sound that takes its place."""
    now, start, frames = bypass.now[0], bypass.raw.now[0].written, len(voice)
    append(bypass.raw, mic)
    before, now.latency_samples = now.latency_samples, latency_samples
    wanted = now.wanted
    if not wanted and not now.raw_gain:
        return
    fetch(bypass.raw, start - latency_samples, bypass.delayed[:frames])
    fetch(
        bypass.raw, start - (before if now.raw_gain else latency_samples), bypass.delayed_as_before[:frames]
    )
    slope = (1 if wanted else -1) / (_FADE_S * bypass.raw.sample_rate)
    for i in range(frames):
        old, new = bypass.delayed_as_before[i, 0], bypass.delayed[i, 0]
        now.raw_gain = min(max(now.raw_gain + slope, 0.0), 1.0)
        voice[i] = now.raw_gain * (old + (new - old) * (i + 1) / frames) + (1 - now.raw_gain) * voice[i]
