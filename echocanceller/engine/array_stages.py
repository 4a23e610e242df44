"""A frame's way through `array/`, in three entry points that are compiled only for several channels."""

from echocanceller.engine.array import beamformer, followers, guide, selection
from echocanceller.engine.array.followers import BLEND
from echocanceller.engine.array.state import BEAM, BLOCKS, MIX
from echocanceller.engine.dsp import delay_line, far_end, filter_bank
from echocanceller.engine.dsp.framing import CORE_BINS
from echocanceller.engine.health.monitor import echo_may_sound, jump_is_under_way
from echocanceller.engine.linear import subband
from echocanceller.engine.linear.interface import UNCHANGED
from echocanceller.engine.state import State, lead_output, read_state
from echocanceller.engine.suppression import features, residual
from echocanceller.engine.suppression.network import SOUND
from echocanceller.jit.kernel import clear, copy, entry_point, kernel

# The near end can be judged under an echo once the network is this sure that it sounds.
_NEAR_SOUND_THRESHOLD = 0.5
# A channel that joins a running filter needs a larger gain than the lead's: this much of the initial P.
_JOINING_COVARIANCE_FRACTION = 0.1


@kernel
def _mix(s: State) -> None:
    hops, mic = s.array.input, s.hops.input[0]
    clear(mic)
    for hop in hops:
        for i in range(len(mic)):
            mic[i] += hop[i] / len(hops)


@kernel
def _wake(s: State) -> None:
    """The channels have been copies so far, so each one's past is the lead's."""
    line, lead = s.array.line, s.mic_line
    for channel in range(len(line.samples)):
        copy(lead.samples[0], line.samples[channel])
        copy(lead.high_pass_state[0], line.high_pass_state[channel])
    line.now[0].head, s.array.now[0].is_awake = lead.now[0].head, True


@kernel
def _change_lead(s: State, old: int, new: int) -> None:
    """Call before the lead's own delay line takes the hop."""
    array, line = s.array, s.array.line
    followers.take_weights(array.followers, s.subband, old)
    followers.give_weights(array.followers, s.subband, new)
    copy(line.samples[new], s.mic_line.samples[0])
    copy(line.high_pass_state[new], s.mic_line.high_pass_state[0])
    s.mic_line.now[0].head = line.now[0].head
    # What was learned of the old lead's levels does not hold for this one.
    clear(s.subband.gain_terms)
    subband.reopen(s.subband, _JOINING_COVARIANCE_FRACTION if s.health.now[0].learned else 1.0)
    for left, seen in ((s.residual, s.suppressor.features), (array.guide.residual, array.guide.features)):
        residual.forget_floor(left)
        features.forget_usual_ratios(seen)


@kernel
def _choose_channels(s: State) -> None:
    """From the last frame, which every channel has been through."""
    array, chosen = s.array, s.array.selection
    may_echo, lead = echo_may_sound(s.health), chosen.now[0].lead
    for index, channel in enumerate(chosen.channels):
        if channel.is_distinct:
            mic = s.mic if index == lead else array.mics[index]
            selection.measure(chosen, index, mic, array.followers.errors[BLEND, index] if may_echo else mic)
    selection.compare_samples(chosen, array.input)
    for index, channel in enumerate(chosen.channels):
        if channel.is_distinct and not channel.has_weights and index != lead:
            followers.take_weights(array.followers, s.subband, index)
            subband.reopen(s.subband, _JOINING_COVARIANCE_FRACTION)
        channel.has_weights |= channel.is_distinct
    near_sounds = s.health.now[0].learned and s.double_talk.now[0].sound_probability > _NEAR_SOUND_THRESHOLD
    new_lead = selection.judge(chosen, may_echo, near_sounds)
    if new_lead != lead:
        _change_lead(s, lead, new_lead)
    if selection.list_used(chosen, new_lead):
        beamformer.restart(array.beam)


@entry_point
def read_channels(address: int) -> None:
    """Put the lead's hop where a single microphone's would be, and take the other channels' spectra."""
    s = read_state(address)
    array, framing = s.array, s.framing
    if array.combine == MIX:
        _mix(s)
    if array.combine != BEAM:
        return
    if not array.now[0].is_awake:
        if selection.all_are_equal(array.input):
            array.now[0].has_sounded |= array.input[0, 0] != 0
            return
        _wake(s)
    _choose_channels(s)
    lead = array.selection.now[0].lead
    copy(array.input[lead], s.hops.input[0])
    delay_line.write(array.line, array.input)
    for index, channel in enumerate(array.selection.channels):
        if channel.is_distinct and index != lead:
            samples = delay_line.recent(array.line, index, framing.lookahead, framing.window)
            filter_bank.analyse(s.bank, samples, array.mics[index])


@entry_point
def combine_channels(address: int, unsettled: bool, fitted_tail: bool) -> None:
    """Cancel the echo on the channels that follow, and form the beam."""
    s = read_state(address)
    array, chosen, found = s.array, s.array.selection.now[0], s.health.now[0].found
    frame, lead, errors = s.hops.now[0].frames, lead_output(s), s.array.followers.errors[BLEND]
    followers.fit_tail(array.followers, s.subband, frame % BLOCKS if fitted_tail else -1)
    followers.cancel(
        array.followers, array.selection, s.subband, far_end.history(s.far), array.mics, unsettled, found
    )
    copy((lead.subband_error if found else lead.mic)[:CORE_BINS], errors[chosen.lead])
    if chosen.used > 1:
        placed, used = s.placement.now[0].placed, array.selection.used[: chosen.used]
        guide.listen(
            array.guide, frame, lead, s.far, s.subband, s.evidence, s.health, s.undelayed.mix, placed
        )
        beamformer.combine(
            array.beam, frame, used, errors, array.guide.masks[guide.LEAD], array.guide.residual, lead
        )


@entry_point
def adapt_channels(address: int, kind: int, shift_taps: int) -> None:
    """Teach the beamformer this frame, and do to the followers what has been done to the lead's filter."""
    s = read_state(address)
    array, used = s.array, s.array.selection.used[: s.array.selection.now[0].used]
    # Just after a jump the networks take the echo for a voice.
    if len(used) > 1 and not jump_is_under_way(s.health):
        guide.read_mask(
            array.guide, guide.BEAM, s.suppressor.network if s.suppressor.learned else array.guide.network
        )
        in_lead, in_beam = array.guide.masks[guide.LEAD], array.guide.masks[guide.BEAM]
        errors, sound = array.followers.errors[BLEND], array.guide.network.probabilities[SOUND]
        beamformer.learn(array.beam, s.hops.now[0].frames, used, errors, in_lead, in_beam, sound)
    if s.level.now[0].gain != 1:
        followers.scale(array.followers, s.subband, s.level.now[0].gain)
    if kind != UNCHANGED:
        followers.handle(array.followers, s.subband, kind, shift_taps)
