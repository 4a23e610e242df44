"""Mutes the last moment of echo when the reference's recorder stopped just before the microphone's.

That echo has no reference, so the canceller takes it for a voice.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from echocanceller.offline.alignment import AlignedPair
from echocanceller.offline.steps import Step

# Less than a word, so that a voice which begins within it loses nothing that could be understood.
_LONGEST_S = 0.15
# Whether the far end talks alone is judged over this long before the reference ends.
_BEFORE_S = 0.2
# It does if the output has under this fraction of the microphone's energy: -25 dB.
_FAR_ALONE_ENERGY_RATIO = 0.003
# The filter bank spreads the leak this far ahead of where it starts.
_FADE_S = 0.02


def with_clean_ending(steps: Iterable[Step], aligned: AlignedPair) -> Iterator[Step]:
    """The same steps, of which the last are held back until the recording's end is known."""
    held: deque[Step] = deque()
    for step in steps:
        held.append(step)
        while step.end_s - held[0].end_s > _LONGEST_S + _BEFORE_S:
            yield held.popleft()
    if not held:
        return
    mic, out = (np.concatenate([getattr(step, name) for step in held]) for name in ("mic", "out"))
    rate, delay_ms = aligned.sample_rate, held[-1].stats.delay_ms
    uncovered = 0 if delay_ms is None else aligned.missing_reference_frames - round(delay_ms * rate / 1000)
    if 0 < uncovered <= _LONGEST_S * rate:
        end = len(out) - uncovered
        fade = round(_FADE_S * rate)
        before = slice(max(end - round(_BEFORE_S * rate), 0), max(end - fade, 0))
        left, heard = (np.square(signal[before], dtype=np.float64).sum() for signal in (out, mic))
        if left < _FAR_ALONE_ENERGY_RATIO * heard:
            out *= np.clip((end - np.arange(len(out))) / fade, 0, 1)
    for step in held:
        yield replace(step, out=out[: len(step.out)])
        out = out[len(step.out) :]
