"""Runs the two searches for the echo's delay, and says when they are convincing."""

from typing import NamedTuple

from echocanceller.engine.delay import delay_search, envelope_search
from echocanceller.engine.delay.delay_search import FRAME_STEP, DelaySearch
from echocanceller.engine.delay.envelope_search import EnvelopeSearch
from echocanceller.engine.dsp.framing import HOPS_PER_WINDOW, Framing
from echocanceller.jit.kernel import Scalars, Spectrum, kernel, scalars

# Unrelated speech seldom scores above 30 in the phase search, or above 5 in the envelope search.
_CONVINCING_SCORE, _CONVINCING_ENVELOPE_SCORE = 45.0, 6.5
# How long a correlation peak must stay in place to count as an echo, and how far it may stray meanwhile.
STEADY_PEAK_S, SAME_PEAK_S = 0.04, 0.001


class Evidence(NamedTuple):
    search: DelaySearch
    envelopes: EnvelopeSearch
    now: Scalars


def create(framing: Framing, max_ms: float) -> Evidence:
    search = delay_search.create(framing, max_ms)
    return Evidence(
        search,
        envelope_search.create(len(search.chance)),
        scalars(
            has_searched=False,
            # The correlation's peak, in samples, and for how long it has been convincing there.
            peak_delay=0.0,
            peak_held_s=0.0,
            envelopes_match=False,
            # The delay that the aligner's slower search has found, and for how many more frames it counts.
            reported_delay=0.0,
            reported_frames=0,
        ),
    )


def report_delay(evidence: Evidence, delay: int) -> None:
    evidence.now["reported_delay"], evidence.now["reported_frames"] = delay, 2


@kernel
def shows_echo(evidence: Evidence) -> bool:
    now = evidence.now[0]
    return now.peak_held_s >= STEADY_PEAK_S or now.envelopes_match or now.reported_frames > 0


@kernel
def update(evidence: Evidence, frame: int, framing: Framing, mic: Spectrum, undelayed: Spectrum) -> None:
    now, search = evidence.now[0], evidence.search.now[0]
    # Skip the first frames: the stream's start is a step in both signals, which correlates at no delay.
    now.has_searched = frame % FRAME_STEP == 0 and frame > HOPS_PER_WINDOW
    if now.has_searched:
        delay_search.update(evidence.search, framing, mic, undelayed)
        envelope_search.update(evidence.envelopes, framing, mic, undelayed)

    if search.score < _CONVINCING_SCORE:
        now.peak_held_s = 0
    elif abs(search.delay - now.peak_delay) < SAME_PEAK_S * framing.sample_rate:
        now.peak_held_s += framing.hop_s
    else:
        now.peak_held_s = framing.hop_s
    now.peak_delay = search.delay
    now.envelopes_match = evidence.envelopes.now[0].score > _CONVINCING_ENVELOPE_SCORE
    now.reported_frames = max(now.reported_frames - 1, 0)
