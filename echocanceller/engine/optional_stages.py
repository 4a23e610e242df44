"""The stages that the default config does not use. Each is compiled when a config first needs it.

They take the address of the state's handle, and `pipeline` calls them through `state.on_demand`.
"""

from echocanceller.engine.compiled.kernel import entry_point, view_kernel
from echocanceller.engine.compiled.on_demand import address_of
from echocanceller.engine.linear import selected
from echocanceller.engine.linear.events import Event
from echocanceller.engine.linear.output import FilterOutput
from echocanceller.engine.state import State, read_state
from echocanceller.engine.tones import line_canceller


@view_kernel
def filter_output(s: State) -> FilterOutput:
    return FilterOutput(
        s.mic, s.selected.error, s.subband.error, s.subband.main.error, s.subband.shadow.error
    )


@entry_point
def _run_other_filter(address: int) -> int:
    s = read_state(address)
    return int(selected.run_other(s.selected, s.far, s.framing, s.mic_line, s.second.rest, s.subband))


@entry_point
def _tell_other_filter(address: int, kind: int, shift_taps: int) -> int:
    s = read_state(address)
    selected.handle(s.selected, s.far, s.framing, Event(kind, s.far.now[0].delay, shift_taps))
    return 0


@entry_point
def _remove_tones(address: int) -> int:
    s = read_state(address)
    line_canceller.cancel(s.line_canceller, s.framing, filter_output(s))
    return 0


def compile_all() -> None:
    for stage in (_run_other_filter, _tell_other_filter, _remove_tones):
        address_of(stage)


def needed_by(state: State) -> dict[str, int]:
    """Compile or load what the state's settings need. Returns the entries for `state.on_demand`."""
    addresses = {}
    if state.selected.kind != selected.SUBBAND_HINF:
        addresses["other_filter"] = address_of(_run_other_filter)
        addresses["other_filter_event"] = address_of(_tell_other_filter)
    if state.line_canceller.enabled:
        addresses["tones"] = address_of(_remove_tones)
    return addresses
