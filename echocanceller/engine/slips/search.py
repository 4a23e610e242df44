"""Looks for the echo's source in all the reference that is held, also at other sample rates."""

import math
from collections import deque
from collections.abc import Generator, Iterator
from enum import Enum, auto
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocanceller.engine.slips import diffuse_match, envelope_match, waveform_match
from echocanceller.engine.slips.low_band import Seconds
from echocanceller.engine.slips.reference_queue import LOG_S, ReferenceQueue
from echocanceller.engine.slips.timeline import Timeline

# The likeliest mistakes come first: agents speak at 24 kHz, and sound cards run at 48.
_COMMON_RATES_HZ = (24000, 48000, 16000, 22050, 44100, 8000, 32000, 11025)
_LATEST_REFERENCE_S = 5
_LONGEST_WINDOW_S = 2
_ENVELOPE_SLACK_S = 0.03
# A match in the expected range that is this share of the best is the echo, and the best only a repeat of it.
_EXPECTED_SHARE = 0.6


class _Standard(NamedTuple):
    """One sighting of a `certain` score is believed. A `faint` one needs another that agrees with it."""

    certain: float
    faint: float
    shared_s: float
    """How much microphone the two may share. One chance likeness shows in every stretch that holds it."""
    same_offset_s: float


_AT_ANOTHER_RATE = _Standard(8.0, 5.5, 0, math.inf)
_CONFIRM_WITHIN_S = 8


class Method(Enum):
    WAVEFORM = auto()
    REVERBERATION = auto()
    ENVELOPE = auto()


_STANDARDS = {
    Method.WAVEFORM: _Standard(8.0, 4.3, 0, 0.004),
    Method.REVERBERATION: _Standard(0.85, 0.55, 1, 0.1),
    Method.ENVELOPE: _Standard(0.17, 0.085, 0, 0.04),
}


class Hypothesis(NamedTuple):
    rate_hz: int
    """The reference's true sample rate."""
    age_s: float = 0
    """How long ago the stretch of microphone ends. Only an old one can match reference that came late."""
    method: Method = Method.WAVEFORM


class Sighting(NamedTuple):
    hypothesis: Hypothesis
    score: float
    clock: int
    """Where the stretch of microphone begins."""
    length: int
    offset: int
    """The position of the echo's source in the reference, less the clock at which the echo was heard."""
    is_expected: bool
    """Whether the engine could have found it there by itself."""


def _shared_samples(one: Sighting, other: Sighting) -> int:
    return min(one.clock + one.length, other.clock + other.length) - max(one.clock, other.clock)


class Search:
    def __init__(self, queue: ReferenceQueue, declared_rate_hz: int, is_paired: bool) -> None:
        self.declared_rate_hz = declared_rate_hz
        self.mic = Timeline(queue.sample_rate, 1)
        self._queue, self._is_paired = queue, is_paired
        self._whitened = Seconds(queue, waveform_match.white_spectrum)
        self._changes = Seconds(queue, envelope_match.level_changes)
        self._sightings: deque[Sighting] = deque(maxlen=32)
        self._unusual = cycle([0, *(rate for rate in _COMMON_RATES_HZ if rate != declared_rate_hz)])

    def forget_the_past(self) -> None:
        self.mic.forget_before(self.mic.end - LOG_S * self.mic.sample_rate)

    def rest(self) -> None:
        self._whitened.forget()
        self._changes.forget()

    def unusual_hypotheses(self, count: int) -> Iterator[Hypothesis]:
        """The next few, in turn: a reference that comes seconds late, and each other rate."""
        heard_s = self.mic.end / self.mic.sample_rate
        for _ in range(count):
            if not (rate_hz := next(self._unusual)):
                yield Hypothesis(self.declared_rate_hz, min(max(heard_s - 1, 0), _LATEST_REFERENCE_S))
            else:
                # Paired by their count of samples, a reference at a higher rate falls ever further behind.
                behind_s = heard_s * max(1 - self.declared_rate_hz / rate_hz, 0) * self._is_paired
                yield Hypothesis(rate_hz, min(behind_s, LOG_S - 1))

    def is_believed(self, sighting: Sighting) -> bool:
        rate, (rate_hz, _, method) = self.mic.sample_rate, sighting.hypothesis
        standard = _STANDARDS[method] if rate_hz == self.declared_rate_hz else _AT_ANOTHER_RATE
        if sighting.score < standard.faint:
            return False
        is_confirmed = any(
            earlier.hypothesis.rate_hz == rate_hz
            and (earlier.hypothesis.method == Method.REVERBERATION) == (method == Method.REVERBERATION)
            and _shared_samples(sighting, earlier) <= standard.shared_s * rate
            and abs(sighting.clock - earlier.clock) <= _CONFIRM_WITHIN_S * rate
            and abs(sighting.offset - earlier.offset) < standard.same_offset_s * rate
            for earlier in self._sightings
        )
        self._sightings.append(sighting)
        return is_confirmed or sighting.score >= standard.certain

    def look(self, hypothesis: Hypothesis, delays: range) -> Generator[None, None, Sighting]:
        """`delays` is what the engine covers, in samples. It yields after each small step."""
        queue, rate = self._queue, self.mic.sample_rate
        # Played at this rate, the microphone would keep pace with the reference as it was declared.
        pace_hz = rate * self.declared_rate_hz / hypothesis.rate_hz
        method, length = hypothesis.method, min(round(pace_hz), _LONGEST_WINDOW_S * rate)
        if method != Method.WAVEFORM:
            length = (envelope_match if method == Method.ENVELOPE else diffuse_match).WINDOW_S * rate
        clock = self.mic.end - round(hypothesis.age_s * rate) - length
        least, greatest = queue.offsets_since(clock)
        slack = round(_ENVELOPE_SLACK_S * rate) * (method == Method.ENVELOPE)
        expected = range(clock + least - delays.stop - slack, clock + greatest - delays.start + slack)
        self._whitened.forget_stale()
        self._changes.forget_stale()
        if method == Method.WAVEFORM:
            spectrum = yield from self._whitened.of(self.mic, clock, length, pace_hz)
            matches = yield from waveform_match.search(queue, self._whitened, spectrum, expected)
        elif method == Method.REVERBERATION:
            spectra = yield from self._each_second(self._whitened, clock, length)
            matches = yield from diffuse_match.search(queue, self._whitened, spectra, expected)
        else:
            changes = yield from self._each_second(self._changes, clock, length)
            matches = yield from envelope_match.search(queue, self._changes, changes, expected)
        is_expected = matches.expected.score >= _EXPECTED_SHARE * matches.best.score
        is_declared = hypothesis.rate_hz == self.declared_rate_hz
        score, position = matches.expected if is_expected and is_declared else matches.best
        return Sighting(hypothesis, score, clock, length, position - clock, is_expected)

    def _each_second(self, seconds: Seconds, clock: int, length: int) -> Generator[None, None, NDArray[Any]]:
        """What `seconds` holds of the reference, for a stretch of the microphone."""
        rate, results = self.mic.sample_rate, []
        for start in range(clock, clock + length, rate):
            results.append((yield from seconds.of(self.mic, start, rate, rate)))
        return np.vstack(results)
