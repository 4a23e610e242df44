"""A score that counts both the echo removed and the voice kept, and the test of whether a lead in it is real.

A recording does not say what its near voice was, so a known voice is laid over the echo and looked for in
the output.
"""

import math
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocanceller.engine.dsp.decibels import ratio_db
from echocanceller.offline.steps import STEP_S, Blocks

# More than this is inaudible, and must not make up for a damaged voice.
ENOUGH_ECHO_DB = 45.0
# Likewise, a voice that is this clean must not make up for echo.
ENOUGH_VOICE_DB = 30.0
# On one recording, a change that nobody could hear may move the score by this much.
SCORE_NOISE = 1.0
# The known voice speaks for this long, and then pauses for as long.
_TURN_S = 1.5
# Its turns fade in and out, so that they do not click.
_FADE_S = 0.01
# It is as loud as the echo, within this range.
_VOICE_RANGE_DBFS = (-50, -26)
# The window of the spectra that are compared.
_WINDOW_S = 0.032


def score(echo_db: float, voice_db: float) -> float:
    """The geometric mean. Muting keeps no voice and doing nothing removes no echo: both score 0."""
    return math.sqrt(np.clip(echo_db, 0, ENOUGH_ECHO_DB) * np.clip(voice_db, 0, ENOUGH_VOICE_DB))


class Lead(NamedTuple):
    points: float
    margin: float
    """A smaller lead could be chance."""

    @property
    def is_clear(self) -> bool:
        return self.points > self.margin


def lead(scores: Sequence[float], other_scores: Sequence[float]) -> Lead:
    """A paired test on the same recordings. The margin is two standard errors, and at least the noise's."""
    gains = [one - other for one, other in zip(scores, other_scores, strict=True)]
    spread = 2 * statistics.stdev(gains) if len(gains) > 1 else 0
    return Lead(statistics.fmean(gains), max(spread, SCORE_NOISE) / math.sqrt(len(gains)))


class KnownVoice:
    """Speaks in every other turn of the steps where the far end talks alone."""

    def __init__(self, speech: np.ndarray, sample_rate: int, far_alone: np.ndarray, echo_dbfs: float) -> None:
        turn_steps = max(1, min(round(_TURN_S / STEP_S), int(far_alone.sum()) // 2))
        self._speaking = far_alone & ((np.cumsum(far_alone) - 1) // turn_steps % 2 == 1)
        self._speech = speech
        self._gain = float(10 ** (np.clip(echo_dbfs, *_VOICE_RANGE_DBFS) / 20) / np.std(speech))
        self._step_frames = round(STEP_S * sample_rate)
        self._steps_spoken = np.cumsum(self._speaking) - 1
        self._fade = np.linspace(0, 1, round(_FADE_S * sample_rate), dtype=np.float32)
        self._window = np.hanning(round(_WINDOW_S * sample_rate))
        self._voice_energy = self._error_energy = 0.0

    def laid_over(self, blocks: Blocks) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for index, (mic, reference) in enumerate(blocks):
            yield (mic + self._voice(index)[: len(mic)] if self._speaking[index] else mic), reference

    def listen(self, index: int, out: np.ndarray) -> None:
        """Compares magnitude spectra, because a shift of phase, as from the high-pass, does no harm."""
        if self._speaking[index] and len(out) == self._step_frames:
            voice, heard = self._magnitudes(self._voice(index)), self._magnitudes(out)
            self._voice_energy += float(np.sum(voice**2))
            self._error_energy += float(np.sum((heard - voice) ** 2))

    @property
    def voice_db(self) -> float:
        """The voice's energy over that of all that was taken from it or left on top of it."""
        return ratio_db(self._voice_energy, self._error_energy)

    def _voice(self, index: int) -> np.ndarray:
        start = self._steps_spoken[index] * self._step_frames
        voice = self._gain * self._speech[np.arange(start, start + self._step_frames) % len(self._speech)]
        if index == 0 or not self._speaking[index - 1]:
            voice[: len(self._fade)] *= self._fade
        if index + 1 == len(self._speaking) or not self._speaking[index + 1]:
            voice[-len(self._fade) :] *= self._fade[::-1]
        return voice

    def _magnitudes(self, samples: np.ndarray) -> np.ndarray:
        frames = sliding_window_view(samples, len(self._window))[:: len(self._window) // 2]
        return np.abs(np.fft.rfft(frames * self._window))
