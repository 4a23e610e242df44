"""Finds an echo that is all reverberation, and so leaves no peak in the correlation.

The correlation c of one second is then the echo path buried in noise. But the path is the same in the next
second, and the noise is not. Over three seconds and a span of lags the score is

    Σ_lags (|Σ c|² − Σ |c|²) / Σ_lags Σ |c|²

which is 2 without noise, 0.7 to 1.2 in a stairwell, up to 0.3 for unrelated speech and 0.6 for music.
"""

from collections.abc import Generator

import numpy as np

from echocanceller.engine.compiled.kernel import Floats, Spectrum
from echocanceller.engine.slips.low_band import NO_MATCH, Match, Matches, Seconds, improve
from echocanceller.engine.slips.reference_queue import ReferenceQueue
from echocanceller.engine.slips.waveform_match import correlate, least_chance, sounding

WINDOW_S = 3
_SECONDS_A_STEP = 2
_CELLS_A_SECOND = 64
# These three are in cells. The score is taken against that well before the echo, and well after it.
_SPAN, _BEFORE, _AFTER = 12, 26, 64
_ONSET_SHARE = 0.3
_SECONDS_A_PEAK = 8


def _cell_powers(correlations: Spectrum) -> Floats:
    powers = np.abs(correlations) ** 2
    return np.asarray(powers.reshape(*powers.shape[:-1], _CELLS_A_SECOND, -1).mean(axis=-1))


def _over_span(cells: Floats) -> Floats:
    return np.convolve(cells, np.full(_SPAN, 1 / _SPAN, np.float32), "same")


def _at_onset(match: Match, repeated: Floats, positions: range) -> Match:
    """Moved to the echo's first sound. That comes from the latest reference."""
    if not match.score:
        return NO_MATCH
    centre = round((match.position - positions.start) * len(repeated) / len(positions))
    first = max(centre - _SPAN // 2, 0)
    near = repeated[first : centre + _BEFORE]
    onset = first + int(np.flatnonzero(near >= _ONSET_SHARE * max(near.max(), 0)).max(initial=0))
    return Match(match.score, positions.start + onset * len(positions) // len(repeated))


def search(
    queue: ReferenceQueue, spectra: Seconds, mics: Spectrum, expected: range
) -> Generator[None, None, Matches]:
    """`mics` has a `white_spectrum` for each second. It yields after each fraction of a millisecond."""
    rate = queue.sample_rate
    seconds = range(queue.start // rate - WINDOW_S, queue.end // rate + 1)
    together, apart = np.zeros((2, len(seconds), _CELLS_A_SECOND), np.float32)
    heard = set((yield from sounding(spectra, range(seconds.start, seconds.stop + WINDOW_S))))
    # With sound in only one of the three seconds, nothing can repeat.
    starts = [start for start in seconds if start + 1 in heard or {start, start + 2} <= heard]
    for first in range(0, len(starts), _SECONDS_A_STEP):
        group = starts[first : first + _SECONDS_A_STEP]
        needed = [start + later for start in group for later in range(WINDOW_S)]
        correlations = yield from correlate(np.tile(mics, (len(group), 1)), spectra, needed)
        correlations = correlations.reshape(len(group), WINDOW_S, -1)
        rows = np.subtract(group, seconds.start)
        together[rows] = _cell_powers(correlations.sum(axis=1))
        apart[rows] = _cell_powers(correlations).sum(axis=1)
        yield

    repeated = (together - apart).ravel()
    chance = _over_span(apart.ravel()).clip(min=sum(map(least_chance, mics)))
    scores = np.asarray(_over_span(repeated) / chance, np.float32)
    # A steady tone repeats at every lag.
    scores -= np.maximum(np.maximum(np.roll(scores, -_BEFORE), np.roll(scores, _AFTER)), 0)
    matches = Matches(NO_MATCH, NO_MATCH)
    for start in sorted(
        seconds[::_SECONDS_A_PEAK], key=lambda start: abs(start + _SECONDS_A_PEAK / 2 - expected.stop / rate)
    ):
        stop = min(start + _SECONDS_A_PEAK, seconds.stop)
        part = scores[(start - seconds.start) * _CELLS_A_SECOND : (stop - seconds.start) * _CELLS_A_SECOND]
        matches = improve(matches, part, range(start * rate, stop * rate), expected)
    positions = range(seconds.start * rate, seconds.stop * rate)
    best, within = (_at_onset(match, repeated, positions) for match in matches)
    # The reverberation of an echo that comes too soon reaches into the expected range.
    return Matches(best, within if within.position < expected.stop else NO_MATCH)
