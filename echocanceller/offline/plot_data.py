"""What a figure or a report needs from a run, in memory that stops growing."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocanceller.engine.dsp.decibels import powers_db
from echocanceller.engine.stats import Stats, TalkState
from echocanceller.offline.metrics import COLUMNS, measurements
from echocanceller.offline.moments import Moment, as_int16
from echocanceller.offline.steps import Step

SERIES = tuple(name for name in COLUMNS if name != "talk_state")
MAX_ROWS = 2400  # About two for each pixel of a figure.
EXCERPT_S = 120  # The report's players hold this much.
SPECTRUM_HOP_S = 0.0125
SPECTRUM_WINDOW_S = 0.032


class DecimatedSeries:
    """Rows over time. When full it merges neighbours, so each row is the mean of a longer stretch."""

    def __init__(self, width: int) -> None:
        self._sums = np.zeros((MAX_ROWS, width))
        self._counts = np.zeros((MAX_ROWS, width), np.int32)
        self._added = 0
        self.stride = 1

    def add(self, row: np.ndarray) -> None:
        """NaN stands for no value."""
        if self._added == MAX_ROWS * self.stride:
            for table in (self._sums, self._counts):
                table[: MAX_ROWS // 2] = table[0::2] + table[1::2]
                table[MAX_ROWS // 2 :] = 0
            self.stride *= 2
        known = np.isfinite(row)
        self._sums[self._added // self.stride] += np.where(known, row, 0)
        self._counts[self._added // self.stride] += known
        self._added += 1

    @property
    def rows(self) -> np.ndarray:
        used = -(-self._added // self.stride)
        with np.errstate(invalid="ignore"):
            return self._sums[:used] / self._counts[:used]


class Spectrogram:
    def __init__(self, sample_rate: int) -> None:
        self._hop = round(SPECTRUM_HOP_S * sample_rate)
        self._window = np.hanning(2 * round(SPECTRUM_WINDOW_S * sample_rate / 2))
        self._held = np.zeros(len(self._window) - 1)
        self._power = DecimatedSeries(len(self._window) // 2 + 1)

    def add(self, samples: np.ndarray) -> None:
        self._held = np.concatenate([self._held, np.nan_to_num(samples, posinf=0, neginf=0)])
        if len(self._held) >= len(self._window):
            frames = sliding_window_view(self._held, len(self._window))[:: self._hop]
            for row in np.abs(np.fft.rfft(frames * self._window) / self._window.sum()) ** 2:
                self._power.add(row)
            self._held = self._held[len(frames) * self._hop :]

    @property
    def dbfs(self) -> np.ndarray:
        """Time down, frequency across."""
        return powers_db(2 * self._power.rows, floor=1e-15)


class PlotData:
    def __init__(self, sample_rate: int, keep_sound: bool) -> None:
        self.sample_rate = sample_rate
        self.duration_s = 0.0
        self.last_stats: Stats
        self.spectrograms = {name: Spectrogram(sample_rate) for name in ("mic", "out")}
        self.excerpts: dict[str, list[np.ndarray]] = {"mic": [], "out": [], "reference": []}
        """The first EXCERPT_S of each signal, in int16 blocks."""
        self.moments: list[Moment] = []
        self._keep_sound = keep_sound
        self._series = DecimatedSeries(len(SERIES))
        self._talk = DecimatedSeries(len(TalkState))

    def add(self, step: Step) -> None:
        values = measurements(step)
        self._series.add(np.array([values[name] for name in SERIES], float))
        self._talk.add(np.array([state is step.stats.talk_state for state in TalkState], float))
        for name, spectrogram in self.spectrograms.items():
            spectrogram.add(getattr(step, name))
        if self._keep_sound and self.duration_s < EXCERPT_S:
            for name, blocks in self.excerpts.items():
                blocks.append(as_int16(getattr(step, name)))
        self.duration_s, self.last_stats = step.end_s, step.stats

    def series(self, name: str) -> np.ndarray:
        return self._series.rows[:, SERIES.index(name)]

    def talk_states(self) -> np.ndarray:
        """For each row of the series, the index in TalkState of the commonest state."""
        return self._talk.rows.argmax(axis=1)
