"""What the Python side needs to know of the compiled engine, read at one moment between two frames."""

from typing import Any, NamedTuple

from echocanceller.engine.delay.evidence import STEADY_PEAK_S
from echocanceller.engine.health.states import CANCELLING, LEAKING, Health
from echocanceller.engine.state import read_state
from echocanceller.jit.calls import address_of
from echocanceller.jit.kernel import entry_point

# The drift tracker needs this much delay to work with.
_SHORTEST_DELAY_S = 0.002
# How far ahead of its delay the filter's first taps reach.
_BEFORE_DELAY_S = 0.012
# How far behind it the filter's strongest taps do.
_AFTER_DELAY_S = 0.03
# A lost filter can fit a wrong delay for a moment, so it has the echo again only after this long.
_STEADY_S = 0.3
_HEALTH_STATES = tuple(Health)


class EngineStatus(NamedTuple):
    """Delays are in samples."""

    health_index: int
    has_echo: bool
    """Whether it cancels, or sees a correlation peak within `delays`, with no leak and no recent loss."""
    only_tones: bool
    far_silent_s: float
    delay: float | None
    """Of the echo, or where it last was. None until one has been found."""
    fixed_delay: int | None
    first_delay: int
    stop_delay: int
    longest_delay_ms: float
    """The setting `delay.max_ms`."""
    longest_delay: int
    """That setting, or the end of `delays` if a fixed delay lies beyond it."""
    lead_channel: int
    """Of the microphone, counted from 0."""

    @property
    def health(self) -> Health:
        return _HEALTH_STATES[self.health_index]

    @property
    def delays(self) -> range:
        """Those at which the engine finds an echo by itself."""
        return range(self.first_delay, self.stop_delay)


@entry_point
def _read_fields(address: int) -> tuple[Any, ...]:
    s = read_state(address)
    rate, seen, health, placement = s.framing.sample_rate, s.evidence.now[0], s.health.now[0], s.placement
    delay, fixed = s.far.now[0].delay + placement.now[0].lead, round(placement.fixed_delay)
    longest = round(s.health.longest_delay_s * rate)
    # The engine follows a jump beyond `delay.max_ms` too.
    first, stop = round(_SHORTEST_DELAY_S * rate), max(longest, round(delay + _AFTER_DELAY_S * rate))
    if not placement.searches:
        first, stop = fixed - round(_BEFORE_DELAY_S * rate), fixed + round(_AFTER_DELAY_S * rate)
    sees_peak = seen.peak_held_s >= STEADY_PEAK_S and first <= int(seen.peak_delay) < stop
    holds_echo = health.state == CANCELLING or (health.state != LEAKING and sees_peak)
    return (
        health.state,
        holds_echo and health.since_lost_s >= _STEADY_S,
        seen.only_tones,
        health.far_silent_s,
        delay if placement.now[0].placed else None,
        None if placement.searches else fixed,
        first,
        stop,
        1000 * s.health.longest_delay_s,
        longest if placement.searches else max(longest, stop),
        s.array.selection.now[0].lead,
    )


def load_kernels() -> None:
    address_of(_read_fields, 0)


def read_status(address: int) -> EngineStatus:
    """`address` is that of the state's handle."""
    return EngineStatus._make(_read_fields(address))
