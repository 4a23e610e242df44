"""All that a canceller knows, as one tree of arrays that the kernels work on in place."""

from functools import cache
from typing import Any, NamedTuple

from numba import typeof

from echocanceller.config.settings import Config
from echocanceller.engine.array import state as array
from echocanceller.engine.delay import drift, evidence, placement, second_arrival
from echocanceller.engine.dsp import delay_line, far_end, filter_bank, framing, undelayed
from echocanceller.engine.health import monitor
from echocanceller.engine.health.states import Health
from echocanceller.engine.linear import level_change, selected, subband, tail
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.engine.metering import double_talk, meters
from echocanceller.engine.suppression import gain_control, residual, suppressor
from echocanceller.engine.tones import line_canceller
from echocanceller.jit.handle import Handle, reader
from echocanceller.jit.kernel import Floats, Scalars, Spectrum, scalars, spectra, view_kernel, zeros

_HEALTH_STATES = tuple(Health)


class Hops(NamedTuple):
    """Cuts the stream into hops, whatever the sizes of the caller's chunks."""

    input: Floats
    """The hop being gathered: a row for the microphone, then one for each channel of the reference."""
    output: Floats
    """The last frame's finished hop, which goes out while the next is gathered."""
    now: Scalars
    """Counts of the samples, of the frames, and of the frames in a row that were silent on both sides."""


class State(NamedTuple):
    framing: framing.Framing
    hops: Hops
    mic_line: delay_line.DelayLine
    far: far_end.FarEnd
    undelayed: undelayed.Undelayed
    bank: filter_bank.FilterBank
    mic: Spectrum
    subband: subband.Subband
    level: level_change.LevelChange
    selected: selected.SelectedFilter
    evidence: evidence.Evidence
    health: monitor.Monitor
    placement: placement.Placement
    drift: drift.Drift
    second: second_arrival.SecondArrival
    line_canceller: line_canceller.LineCanceller
    array: array.MicArray
    residual: residual.Residual
    double_talk: double_talk.DoubleTalk
    suppressor: suppressor.Suppressor
    out: Spectrum
    gain_control: gain_control.GainControl
    meters: meters.Meters
    on_demand: Scalars
    """The addresses of the stages that are compiled apart, or 0 for those not needed so far."""

    @property
    def health_state(self) -> Health:
        return _HEALTH_STATES[self.health.now["state"][0]]

    @property
    def latency_samples(self) -> int:
        return self.framing.lookahead + len(self.bank.synthesis_window) - 1


def create_state(sample_rate: int, config: Config, channels: int, mic_channels: int = 1) -> State:
    """`channels` are the reference's."""
    sizes, cutoff_hz = framing.create(sample_rate), config.high_pass.cutoff_hz
    bank = filter_bank.create(sizes.hop, config.filter_bank.low_latency)
    far = far_end.create(sizes, channels, tail.longest_taps(sizes), cutoff_hz)
    lengths = tail.create(
        sizes, tail.named_taps(sizes, config.filter), channels, config.filter.tail_fits_room
    )
    selected_filter = selected.create(sizes, config, channels)
    searches = evidence.create(sizes, config.delay.max_ms)
    mic_line = delay_line.create(1, 2 * sizes.window, 2 * sizes.window, cutoff_hz / sample_rate)
    filters = subband.create(sizes, lengths, config.filter.subband, tail.longest_taps(sizes))
    left = residual.create(sizes)
    suppression = suppressor.create(
        sizes, bank, config.suppressor, reblends=selected_filter.kind == selected.SUBBAND_HINF
    )
    analysis = left, suppression.features, suppression.network
    return State(
        framing=sizes,
        hops=Hops(
            zeros(1 + channels, sizes.hop), zeros(sizes.hop), scalars(samples=0, frames=0, quiet_frames=0)
        ),
        mic_line=mic_line,
        far=far,
        undelayed=undelayed.create(sizes, channels),
        bank=bank,
        mic=spectra(sizes.bins),
        subband=filters,
        level=level_change.create(),
        selected=selected_filter,
        evidence=searches,
        health=monitor.create(config.delay.max_ms, searches.envelopes),
        placement=placement.create(sizes, bank, config.delay),
        drift=drift.create(sizes, config.delay.correct_drift),
        second=second_arrival.create(sizes, config, far),
        line_canceller=line_canceller.create(sizes, config),
        array=array.create(sizes, config, mic_channels, mic_line, filters, analysis),
        residual=left,
        double_talk=double_talk.create(config.double_talk),
        suppressor=suppression,
        out=spectra(sizes.bins),
        gain_control=gain_control.create(config.gain_control),
        meters=meters.create(sizes, config.filter_bank.low_latency),
        on_demand=scalars(
            suppress=0,
            find_delay=0,
            other_filter=0,
            other_filter_event=0,
            tones=0,
            read_channels=0,
            combine_channels=0,
            adapt_channels=0,
        ),
    )


@view_kernel
def filter_output(s: State) -> FilterOutput:
    return FilterOutput(
        s.mic, s.selected.error, s.subband.error, s.subband.main.error, s.subband.shadow.error
    )


@view_kernel
def lead_output(s: State) -> FilterOutput:
    """`filter_output`, less any tones."""
    return line_canceller.output(s.line_canceller) if s.line_canceller.enabled else filter_output(s)


@cache
def _layout() -> Any:
    return typeof(create_state(16000, Config(), 1))


read_state = reader(_layout)


def handle_for(state: State) -> Handle:
    return Handle(state, _layout())
