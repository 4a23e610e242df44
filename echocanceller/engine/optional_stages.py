"""The stages that the default config does not use. Each is compiled when a config first needs it.

They take the address of the state's handle, and `pipeline` calls them through `state.on_demand`.
"""

from echocanceller.engine.linear import selected
from echocanceller.engine.linear.interface import Event, FilterOutput
from echocanceller.engine.metering import meters
from echocanceller.engine.state import State, read_state
from echocanceller.engine.tones import line_canceller
from echocanceller.jit.calls import address_of
from echocanceller.jit.kernel import entry_point, view_kernel


@view_kernel
def filter_output(s: State) -> FilterOutput:
    return FilterOutput(
        s.mic, s.selected.error, s.subband.error, s.subband.main.error, s.subband.shadow.error
    )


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


def compile_all() -> None:
    _other_filter_addresses()
    _tones_addresses()


def needed_by(state: State) -> dict[str, int]:
    """Compile or load what the state's settings need. Returns the entries for `state.on_demand`."""
    addresses: dict[str, int] = {}
    if state.selected.kind != selected.SUBBAND_HINF:
        addresses |= _other_filter_addresses()
    if state.line_canceller.enabled:
        addresses |= _tones_addresses()
    return addresses
