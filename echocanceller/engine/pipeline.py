"""The way of a frame through the stages."""

from echocanceller.engine.compiled.denormals import flush_denormals, restore_float_mode
from echocanceller.engine.compiled.handle import Handle
from echocanceller.engine.compiled.kernel import Floats, entry_point, kernel
from echocanceller.engine.delay import alignment, placement
from echocanceller.engine.dsp import filter_bank
from echocanceller.engine.linear import selected, subband
from echocanceller.engine.metering import double_talk, meters
from echocanceller.engine.signals import delay_line, far_end
from echocanceller.engine.state import State, read_state
from echocanceller.engine.suppression import residual, suppressor
from echocanceller.engine.tones import line_canceller


@kernel
def _process_frame(s: State) -> None:
    framing, error = s.framing, s.selected.error

    # High-pass both signals, read the reference at the echo's delay, and take their spectra.
    repaired = delay_line.write(s.mic_line, s.hop_in[:1]) | delay_line.write(s.far.line, s.hop_in[1:])
    meters.count_input(s.meters, framing, s.hop_in[0], repaired)
    far_end.advance(s.far, framing, s.bank)
    filter_bank.analyse(s.bank, delay_line.recent(s.mic_line, 0, framing.lookahead, framing.window), s.mic)

    # Subtract the echo. The subband pair always runs: it guides the other filters and the alignment.
    found, frame = s.alignment.now[0].found, s.alignment.now[0].frame
    recovered = subband.cancel(s.subband, s.mic, far_end.history(s.far), s.far.now[0].activity, frame)
    recovered |= selected.cancel(s.selected, s.far, framing, s.mic_line, s.mic, s.subband, found)
    s.meters.now[0].recoveries += recovered

    # Remove steady tones, suppress what is left of the echo, and tell who is talking.
    line_canceller.cancel(s.line_canceller, framing, error, s.mic, s.subband)
    residual.update(s.residual, s.mic, error, s.subband, found)
    suppressor.suppress(s.suppressor, s.mic, error, s.far, s.subband, s.residual, s.alignment, s.out)
    double_talk.update(s.double_talk, s.far, s.residual, s.alignment, s.suppressor)
    filter_bank.synthesise(s.bank, s.out, s.hop_out)
    meters.update(
        s.meters, framing, s.far, s.double_talk, s.mic, error, s.out, s.hop_out, s.residual.echo_power
    )

    # Follow the delay and the drift, for the next frame.
    alignment.listen(s.alignment, s.far, framing, s.bank, s.subband, s.mic)
    event = placement.update(s.alignment, s.far, framing, s.bank, s.subband, s.mic)
    selected.realign(s.selected, s.far, framing, event, s.alignment.now[0].shifted_taps)


@entry_point
def process_chunk(handle: Handle, mic: Floats, reference: Floats, out: Floats) -> None:
    """Frames fall on the stream's own count of samples, so the output does not depend on how it is cut."""
    state, float_mode = read_state(handle), flush_denormals()
    hop_in, hop_out, counts = state.hop_in, state.hop_out, state.meters.now[0]
    channels, filled = len(hop_in) - 1, counts.samples % len(hop_out)
    for i in range(len(mic)):
        hop_in[0, filled] = mic[i]
        for channel in range(channels):
            hop_in[1 + channel, filled] = reference[i * channels + channel]
        counts.samples += 1
        filled += 1
        if filled == len(hop_out):
            _process_frame(state)
            filled = 0
        out[i] = hop_out[filled]
    restore_float_mode(float_mode)
