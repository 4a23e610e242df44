"""What the Python side needs to know of the compiled engine, read at one moment between two frames."""

from typing import NamedTuple

from echocanceller.engine.delay.evidence import STEADY_PEAK_S
from echocanceller.engine.health.states import Health
from echocanceller.engine.state import State

# The drift tracker needs this much delay to work with.
_SHORTEST_DELAY_S = 0.002
# How far ahead of its delay the filter's first taps reach.
_BEFORE_DELAY_S = 0.012
# How far behind it the filter's strongest taps do.
_AFTER_DELAY_S = 0.03
# A lost filter can fit a wrong delay for a moment, so it has the echo again only after this long.
_STEADY_S = 0.3


class EngineStatus(NamedTuple):
    """Delays are in samples."""

    health: Health
    has_echo: bool
    """Whether it cancels, or sees a correlation peak within `delays`, with no leak and no recent loss."""
    only_tones: bool
    far_silent_s: float
    delay: float | None
    """Of the echo, or where it last was. None until one has been found."""
    fixed_delay: int | None
    delays: range
    """Those at which the engine finds an echo by itself."""
    longest_delay_ms: float
    """The setting `delay.max_ms`."""
    longest_delay: int
    """That setting, or the end of `delays` if a fixed delay lies beyond it."""
    lead_channel: int
    """Of the microphone, counted from 0."""


def read_status(state: State) -> EngineStatus:
    placement, rate, longest_s = state.placement, state.framing.sample_rate, state.health.longest_delay_s
    longest, fixed, placed = round(longest_s * rate), round(placement.fixed_delay), placement.now[0]
    delay = float(state.far.now["delay"][0] + placed["lead"])
    # The engine follows a jump beyond `delay.max_ms` too.
    delays = range(round(_SHORTEST_DELAY_S * rate), max(longest, round(delay + _AFTER_DELAY_S * rate)))
    if not placement.searches:
        delays = range(fixed - round(_BEFORE_DELAY_S * rate), fixed + round(_AFTER_DELAY_S * rate))
    seen, health = state.evidence.now[0], state.health.now[0]
    health_state = state.health_state
    holds_echo = health_state == Health.CANCELLING or (
        health_state != Health.LEAKING
        and seen["peak_held_s"] >= STEADY_PEAK_S
        and int(seen["peak_delay"]) in delays
    )
    return EngineStatus(
        health_state,
        bool(holds_echo and health["since_lost_s"] >= _STEADY_S),
        bool(seen["only_tones"]),
        float(health["far_silent_s"]),
        delay if placed["placed"] else None,
        None if placement.searches else fixed,
        delays,
        1000 * longest_s,
        longest if placement.searches else max(longest, delays.stop),
        int(state.array.selection.now["lead"][0]),
    )
