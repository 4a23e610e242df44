"""The way of a frame through the stages, in `_process_frame`.

A stage writes only its own state, which is its first argument. Two parts of the way are entry points of their
own, called by address, so that the first compile can use several cores.
"""

from echocanceller.engine.array.state import combined
from echocanceller.engine.delay import drift, evidence, jumps, placement, second_arrival
from echocanceller.engine.dsp import delay_line, far_end, filter_bank, undelayed
from echocanceller.engine.dsp.framing import HOP_S
from echocanceller.engine.health import monitor
from echocanceller.engine.linear import level_change, selected, subband
from echocanceller.engine.linear.interface import RELEARN, RESTORE, UNCHANGED, FilterOutput
from echocanceller.engine.metering import double_talk, meters
from echocanceller.engine.state import State, lead_output, read_state
from echocanceller.engine.suppression import features, gain_control, residual, suppressor
from echocanceller.jit.calls import address_of, call_at
from echocanceller.jit.denormals import flush_denormals, restore_float_mode
from echocanceller.jit.kernel import Floats, entry_point, kernel, view_kernel, zeros

# A microphone under -70 dBFS holds no voice.
_SILENT_MIC_POWER = 1e-7
# After a second of that with nothing playing, most stages rest.
_FRAMES_BEFORE_IDLING = round(1 / HOP_S)


@kernel
def _take_in(address: int) -> bool:
    """High-pass both signals, and take the microphone's spectrum. Returns whether there is nothing to do."""
    s = read_state(address)
    framing, hops, now = s.framing, s.hops, s.hops.now[0]
    repaired = delay_line.write(s.mic_line, hops.input[:1]) | far_end.write(s.far, hops.input[1:])
    meters.count_input(s.meters, framing, now.samples, hops.input[0], repaired)
    filter_bank.analyse(s.bank, delay_line.recent(s.mic_line, 0, framing.lookahead, framing.window), s.mic)
    is_silent = far_end.has_been_silent(s.far, s.health.longest_delay_s * framing.sample_rate)
    is_silent = is_silent and filter_bank.total_power(s.mic, len(s.mic)) < _SILENT_MIC_POWER
    now.quiet_frames = now.quiet_frames + 1 if is_silent else 0
    is_settled = suppressor.is_steady(s.suppressor) and not s.double_talk.now[0].near
    return now.quiet_frames > _FRAMES_BEFORE_IDLING and is_settled and not s.line_canceller.enabled


@kernel
def _idle(address: int) -> None:
    s = read_state(address)
    suppressor.hold(s.suppressor, s.mic, s.out)
    filter_bank.synthesise(s.bank, s.out, s.hops.output)
    meters.idle(s.meters, s.mic, s.hops.output)
    gain_control.apply(s.gain_control, 0.0, s.hops.output)
    monitor.idle(s.health)
    if s.drift.enabled:
        far_end.steer(s.far, drift.coast(s.drift, s.far, s.framing))


@kernel
def _follow_level(address: int) -> None:
    s = read_state(address)
    health, change, history = s.health.now[0], s.level.now[0], far_end.history(s.far)
    # A young filter's weights grow as if the level did. After a wrong jump one reflection may still fit, as a
    # quieter echo would.
    is_settled = health.learned and jumps.has_settled(s.placement.jumps, s.framing, s.far.now[0].delay)
    level_change.note_gate(s.level, s.hops.now[0].frames, s.hops.input[0])
    runs = is_settled and not health.far_silent_s
    if level_change.update(
        s.level, s.hops.now[0].frames, s.subband.main, history, s.second.rest, s.subband.channels, runs
    ):
        subband.scale(s.subband, change.gain)
        # What was played before the change rings on at its old level.
        far_end.scale_past(s.far, change.age_taps, subband.longest_in_use(s.subband), 1 / change.gain)


@view_kernel
def _first_echo(s: State) -> FilterOutput:
    return second_arrival.first_alone(s.second, lead_output(s))


@entry_point
def _suppress(address: int) -> None:
    """Judge the filter, suppress what is left of the echo, tell who talks, and give out a hop."""
    s = read_state(address)
    framing, hops, frame = s.framing, s.hops, s.hops.now[0].frames
    health, placed = s.health.now[0], s.placement.now[0].placed
    linear = lead_output(s)
    beam = combined(s.array, linear)
    envelope_match = s.evidence.envelope_search.now[0]
    hears_echo = suppressor.hears_only_echo(s.suppressor, s.residual)
    shows_echo = evidence.shows_echo(s.evidence) or second_arrival.removes_echo(s.second)
    signs = monitor.Signs(shows_echo, envelope_match.best_correlation, hears_echo)
    monitor.update(s.health, frame, s.far, _first_echo(s), signs)
    residual.update(s.residual, beam, s.subband, health.found)
    suppressor.suppress(
        s.suppressor,
        beam,
        s.far,
        s.subband,
        s.residual,
        s.evidence,
        s.health,
        s.undelayed.mix,
        placed,
        s.out,
    )
    double_talk.update(s.double_talk, s.far, s.residual, s.health, s.suppressor)
    filter_bank.synthesise(s.bank, s.out, hops.output)
    misadjustment = s.subband.main.residual_power
    meters.update(
        s.meters, framing, s.far, s.double_talk, s.health, s.mic, linear, s.out, hops.output, misadjustment
    )
    meters.count_step(s.meters, s.selected.now[0].step_fraction * s.double_talk.now[0].far)
    # After the meters, so that a lifted voice does not count as echo let through.
    gain_control.apply(s.gain_control, s.double_talk.now[0].near_probability, hops.output)


@entry_point
def _find_delay(address: int) -> None:
    s = read_state(address)
    frame, mic = s.hops.now[0].frames, _first_echo(s).mic
    evidence.update(s.evidence, frame, s.framing, mic, s.undelayed.mix, s.far.now[0].peak)
    if s.evidence.now[0].has_searched:
        monitor.observe_output(s.health, s.evidence.envelopes, s.evidence.envelope_search.now[0].lag, s.out)
    placement.update(s.placement, s.evidence, s.health, frame, s.far, s.framing, s.undelayed, s.subband, mic)


@kernel
def _process_frame(address: int) -> None:
    s = read_state(address)
    framing, frame, optional = s.framing, s.hops.now[0].frames, s.on_demand[0]
    health, placed = s.health.now[0], s.placement.now[0].placed
    unsettled = monitor.jump_is_under_way(s.health)

    # Subtract the echo. The subband filter always runs: the other filters and the delay estimator need it.
    far_end.advance(s.far, framing, s.bank)
    undelayed.advance(s.undelayed, s.far, framing, s.bank)
    second_arrival.subtract(s.second, framing, s.bank, s.mic)
    recovered = subband.cancel(s.subband, s.second.rest, s.far, frame, unsettled)
    fits_tail = health.found and not (health.far_silent_s or unsettled)
    if fits_tail:
        subband.fit_tail(s.subband, frame)
    if s.selected.kind != selected.SUBBAND_HINF:
        call_at(optional.other_filter, (address,))
    selected.finish(s.selected, s.mic, s.subband, health.found, unsettled)
    meters.count_recovery(s.meters, recovered)

    # Remove tones, combine the microphones, and suppress what is left.
    if s.line_canceller.enabled:
        call_at(optional.tones, (address,))
    if s.array.now[0].is_awake:
        call_at(optional.combine_channels, (address, unsettled, fits_tail))
    call_at(optional.suppress, (address,))

    # Follow the echo's level, its delay and its drift, for the next frame.
    _follow_level(address)
    call_at(optional.find_delay, (address,))
    event = placement.last_event(s.placement)
    second_arrival.update(
        s.second, frame, framing, s.bank, s.evidence, s.health, s.far, s.mic, s.subband, event
    )
    subband.handle(s.subband, event)
    if event.kind in (RESTORE, RELEARN):
        drift.note_jump(s.drift)
        far_end.move(s.far, framing, s.bank, event.delay, subband.longest_in_use(s.subband))
    elif s.drift.enabled and placed:
        first_echo, error_power = _first_echo(s), s.subband.main.error_power
        far_end.steer(s.far, drift.track(s.drift, s.far, framing, first_echo, error_power, health.found))
    if event.kind == RELEARN and not s.placement.now[0].placed:
        evidence.restart(s.evidence)
        monitor.restart_search(s.health)
        features.forget_usual_ratios(s.suppressor.features)
    monitor.handle(s.health, event, s.placement.jumps.now[0].awaits_match)
    if optional.other_filter_event and event.kind != UNCHANGED:
        call_at(optional.other_filter_event, (address, event.kind, event.shift_taps))
    if s.array.now[0].is_awake:
        call_at(optional.adapt_channels, (address, event.kind, event.shift_taps))


@entry_point
def process_chunk(address: int, mic: Floats, reference: Floats, out: Floats) -> None:
    """The inputs are interleaved. Frames fall on the stream's own count of samples, however it is cut."""
    state, float_mode = read_state(address), flush_denormals()
    hop_in, hop_out, position = state.hops.input, state.hops.output, state.hops.now[0]
    channels, filled = len(hop_in) - 1, position.samples % len(hop_out)
    mic_hops, mics = state.array.input, len(state.array.input)
    for i in range(len(mic) // mics):
        hop_in[0, filled] = mic[i * mics]
        if mics > 1:
            for channel in range(mics):
                mic_hops[channel, filled] = mic[i * mics + channel]
        for channel in range(channels):
            hop_in[1 + channel, filled] = reference[i * channels + channel]
        position.samples += 1
        filled += 1
        if filled == len(hop_out):
            if mics > 1:
                call_at(state.on_demand[0].read_channels, (address,))
            if _take_in(address):
                _idle(address)
            else:
                _process_frame(address)
            position.frames += 1
            filled = 0
        out[i] = hop_out[filled]
    restore_float_mode(float_mode)


def process_address() -> int:
    return address_of(process_chunk, 0, zeros(0), zeros(0), zeros(0))


def _load_process_chunk() -> dict[str, int]:
    process_address()
    return {}


def _load_suppress() -> dict[str, int]:
    return {"suppress": address_of(_suppress, 0)}


def _load_find_delay() -> dict[str, int]:
    return {"find_delay": address_of(_find_delay, 0)}


COMPILE_JOBS = (_load_process_chunk, _load_find_delay, _load_suppress)
"""Each compiles or loads an entry point, and gives its entries for `state.on_demand`."""
