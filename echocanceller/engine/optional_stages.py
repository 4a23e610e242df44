"""The stages that the default config on one microphone does not use. Each is compiled when first needed.

They take the address of the state's handle, and `pipeline` calls them through `state.on_demand`.
"""

from collections.abc import Callable

from echocanceller.engine import array_stages
from echocanceller.engine.linear import selected
from echocanceller.engine.linear.interface import Event
from echocanceller.engine.metering import meters
from echocanceller.engine.state import State, filter_output, read_state
from echocanceller.engine.tones import line_canceller
from echocanceller.jit.calls import address_of
from echocanceller.jit.kernel import entry_point


@entry_point
def _run_other_filter(address: int) -> None:
    s = read_state(address)
    if s.level.now[0].gain != 1:
        selected.scale(s.selected, s.level.now[0].gain)
    recovered = selected.run_other(
        s.selected, s.far, s.framing, s.mic_line, s.second.rest, s.subband, s.double_talk.now[0].near
    )
    meters.count_recovery(s.meters, recovered)


@entry_point
def _tell_other_filter(address: int, kind: int, shift_taps: int) -> None:
    s = read_state(address)
    selected.handle(s.selected, s.far, s.framing, Event(kind, s.far.now[0].delay, shift_taps))


@entry_point
def _remove_tones(address: int) -> None:
    s = read_state(address)
    line_canceller.cancel(s.line_canceller, s.framing, filter_output(s))


def _other_filter_addresses() -> dict[str, int]:
    return {
        "other_filter": address_of(_run_other_filter, 0),
        "other_filter_event": address_of(_tell_other_filter, 0, 0, 0),
    }


def _tones_addresses() -> dict[str, int]:
    return {"tones": address_of(_remove_tones, 0)}


def array_addresses() -> dict[str, int]:
    return {
        "read_channels": address_of(array_stages.read_channels, 0),
        "combine_channels": address_of(array_stages.combine_channels, 0, False, False),
        "adapt_channels": address_of(array_stages.adapt_channels, 0, 0, 0),
    }


SWITCHABLE_JOBS = (_other_filter_addresses, _tones_addresses)
"""Those that a change of the settings can call for."""
ALL_JOBS = (array_addresses, *SWITCHABLE_JOBS)


def jobs_for(state: State) -> list[Callable[[], dict[str, int]]]:
    """Each compiles or loads a stage that the state needs, and gives its entries for `state.on_demand`."""
    needs = (
        len(state.array.input) > 1,
        state.selected.kind != selected.SUBBAND_HINF,
        state.line_canceller.enabled,
    )
    return [job for job, is_needed in zip(ALL_JOBS, needs, strict=True) if is_needed]
