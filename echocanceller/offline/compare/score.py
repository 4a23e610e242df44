"""A score that counts both the echo removed and the voice kept.

A recording does not say what its near voice was, so a known voice is laid over the echo and looked for in
the output.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocanceller.engine.dsp.decibels import ratio_db
from echocanceller.offline.steps import STEP_S, Blocks

# Beyond these nobody hears a difference, and one half of the score must not buy the other.
ENOUGH_ERLE_DB = 45.0
ENOUGH_VOICE_DB = 30.0
TURN_S = 1.5
FADE_S = 0.01
FRAME_S = 0.032
VOICE_LEVELS_DBFS = (-50, -26)


def score(erle_db: float, voice_db: float) -> float:
    """The geometric mean. Muting keeps no voice and doing nothing removes no echo: both score 0."""
    return math.sqrt(np.clip(erle_db, 0, ENOUGH_ERLE_DB) * np.clip(voice_db, 0, ENOUGH_VOICE_DB))


class ProbeVoice:
    """Speaks, about as loud as the echo, in every other turn of the steps where the far end talks alone."""

    def __init__(self, speech: np.ndarray, sample_rate: int, far_alone: np.ndarray, echo_dbfs: float) -> None:
        turn_steps = max(1, min(round(TURN_S / STEP_S), int(far_alone.sum()) // 2))
        self._speaking = far_alone & ((np.cumsum(far_alone) - 1) // turn_steps % 2 == 1)
        self._speech = speech
        self._gain = float(10 ** (np.clip(echo_dbfs, *VOICE_LEVELS_DBFS) / 20) / np.std(speech))
        self._step_frames = round(STEP_S * sample_rate)
        self._turn_position = np.cumsum(self._speaking) - 1
        self._fade = np.linspace(0, 1, round(FADE_S * sample_rate), dtype=np.float32)
        self._window = np.hanning(round(FRAME_S * sample_rate))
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
        """The voice over all that was taken from it or left on top of it."""
        return ratio_db(self._voice_energy, self._error_energy)

    def _voice(self, index: int) -> np.ndarray:
        start = self._turn_position[index] * self._step_frames
        voice = self._gain * self._speech[np.arange(start, start + self._step_frames) % len(self._speech)]
        if index == 0 or not self._speaking[index - 1]:
            voice[: len(self._fade)] *= self._fade
        if index + 1 == len(self._speaking) or not self._speaking[index + 1]:
            voice[-len(self._fade) :] *= self._fade[::-1]
        return voice

    def _magnitudes(self, samples: np.ndarray) -> np.ndarray:
        frames = sliding_window_view(samples, len(self._window))[:: len(self._window) // 2]
        return np.abs(np.fft.rfft(frames * self._window))
