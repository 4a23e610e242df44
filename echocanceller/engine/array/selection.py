"""Says which channels are in use, and which one leads, from what they hear beside each other.

Copies and digital silence show in the samples. The other faults are judged only while there is a sound, since
in a still room a dead capsule and a quiet one look alike. Each such frame is a vote, and a channel is left
out once the votes against it outweigh those that it has earned. So a channel that has never worked goes at
the first syllable, and one that has is not dropped for a knock on its neighbour.

- It does not *hear* if its level stays flat while another's moves. It is then dead, or noisy.
- It is not *clear* if the near end is far fainter in it than in another, or far nearer to its noise floor.
  The echo has no say in this, since the capsule beside the loudspeaker is not the better one.

Some arrays have a channel with what they play. On headphones only that one moves, and the microphones would
seem dead. It gives itself away by its digital silence, and has no say until it sounds with nothing playing.
"""

import math

from echocanceller.engine.array.state import COPY, DEAD, FAINT, IN_USE, NOISY, PLAYBACK, Selection
from echocanceller.engine.dsp.framing import HOP_S, HOPS_PER_WINDOW, TINY_POWER
from echocanceller.jit.kernel import Floats, Spectrum, kernel, smooth
from echocanceller.jit.lanes import LANES, load, power, total

_FIRST_BLOCK = 1  # A level is the mean of the blocks' levels in dB, from 500 Hz.
_BLOCKS = 6  # They end at 3.7 kHz, which every rate has. A covered capsule loses most at that end.
_COPIED_FRAMES = round(1 / HOP_S)  # A channel that has differed is a copy again after this many equal hops.
_OWN_SOUND_FRAMES = round(0.1 / HOP_S)  # A channel with the playback may be this far ahead of the reference.
_LEVEL_SMOOTHING = 0.5  # For the levels, from frame to frame.
_MEAN_SMOOTHING = HOP_S / 0.05  # For the mean level, and the modulation about it.
_LARGEST_SWING_DB = 8.0  # A larger swing counts as this, so that a step is soon forgotten.
_SOUND_MODULATION_DB = 1.8  # With this much in some channel there is a sound. Steady noise has about 0.4 dB.
_FLAT_MODULATION_DB = 0.8  # A channel with less than this is flat.
_FLAT_MODULATION_RATIO = 0.3  # It must also have less than this much of the largest.
_FLOOR_RISE_DB = 3.0 * HOP_S  # The floor is a tracked minimum, which climbs 3 dB a second.
_SOUND_OVER_FLOOR_DB = 12.0  # Clarity is judged on sounds this far above some channel's floor.
FAINT_DB = 14.0  # A channel this far under the loudest is faint.
NOISY_DB = 10.0  # One whose sound is this much nearer to its floor than the clearest's is not clear either.
_MOST_EVIDENCE_S = 0.25  # Votes count up to this much, for or against.
_VERDICT_S = 0.02  # A channel changes sides once they have passed zero by this much.


@kernel
def _is_equal(first: Floats, second: Floats) -> bool:
    differences = 0
    for i in range(len(first)):
        differences += first[i] != second[i]
    return differences == 0


@kernel
def all_are_equal(hops: Floats) -> bool:
    is_equal = True
    for channel in range(1, len(hops)):
        is_equal = is_equal and _is_equal(hops[0], hops[channel])
    return is_equal


@kernel
def _is_silent(hop: Floats) -> bool:
    sounds = 0
    for sample in hop:
        sounds += 0 < abs(sample) < math.inf
    return sounds == 0


@kernel
def compare_samples(selection: Selection, hops: Floats) -> None:
    """Keep `is_distinct`. While all channels are silent, nothing changes."""
    channels, lead, silent = selection.channels, selection.now[0].lead, 0
    for index in range(len(channels)):
        silent += _is_silent(hops[index])
    if silent == len(channels):
        return
    for index in range(len(channels)):
        channel, is_copy = channels[index], False
        for other in range(len(channels)):
            if index != lead and (other < index or other == lead):
                is_copy = is_copy or _is_equal(hops[index], hops[other])
        is_silent = _is_silent(hops[index])
        channel.silent_frames = channel.silent_frames + 1 if is_silent else 0
        channel.may_be_playback |= channel.silent_frames >= HOPS_PER_WINDOW
        channel.copied_frames = channel.copied_frames + 1 if is_copy else 0
        if is_silent:
            if channel.silent_frames >= HOPS_PER_WINDOW or not channel.is_distinct:
                channel.is_distinct, channel.use = False, DEAD
        elif is_copy and (channel.copied_frames >= _COPIED_FRAMES or not channel.is_distinct):
            channel.is_distinct, channel.use, channel.has_weights = False, COPY, False
        elif not channel.is_distinct:
            channel.is_distinct, channel.use, channel.frames = True, IN_USE, 0


@kernel
def _level_db(mic: Spectrum, error: Spectrum) -> float:
    """Of the lower of the two in each block."""
    product = 1.0
    for first in range(_FIRST_BLOCK * LANES, (_FIRST_BLOCK + _BLOCKS) * LANES, LANES):
        product *= min(total(power(load(mic, first))), total(power(load(error, first)))) + TINY_POWER
    return 10 / _BLOCKS * math.log10(product)


@kernel
def measure(selection: Selection, index: int, mic: Spectrum, error: Spectrum) -> None:
    """Call for each distinct channel, with its spectrum before and after the echo filter."""
    channel, level, near_level = selection.channels[index], _level_db(mic, mic), _level_db(mic, error)
    channel.frames += 1
    # The first frames fade in.
    if channel.frames <= HOPS_PER_WINDOW + 1:
        channel.level = channel.mean_level = level
        channel.near_level = channel.floor = near_level
        channel.modulation, lead = 0.0, selection.channels[selection.now[0].lead]
        if lead.frames > channel.frames + HOPS_PER_WINDOW:  # It joins, perhaps amid a word.
            channel.floor = min(near_level, lead.floor)
    channel.level = smooth(channel.level, level, _LEVEL_SMOOTHING)
    swing = min(max(channel.level - channel.mean_level, -_LARGEST_SWING_DB), _LARGEST_SWING_DB)
    channel.mean_level = channel.level - swing * (1 - _MEAN_SMOOTHING)
    channel.modulation = smooth(channel.modulation, abs(swing), _MEAN_SMOOTHING)
    channel.near_level = smooth(channel.near_level, near_level, _LEVEL_SMOOTHING)
    channel.floor = min(channel.floor + _FLOOR_RISE_DB, channel.near_level)


@kernel
def _vote(evidence_s: float, is_for: bool) -> float:
    return min(max(evidence_s + (HOP_S if is_for else -HOP_S), -_MOST_EVIDENCE_S), _MOST_EVIDENCE_S)


@kernel
def _judge_hearing(selection: Selection) -> None:
    channels, most, its_level = selection.channels, 0.0, 0.0
    for channel in channels:
        if channel.is_distinct and not channel.may_be_playback and channel.modulation > most:
            most, its_level = channel.modulation, channel.floor
    for channel in channels:
        if channel.is_distinct and most > _SOUND_MODULATION_DB:
            hears = channel.modulation > min(_FLAT_MODULATION_DB, _FLAT_MODULATION_RATIO * most)
            channel.hearing_s = _vote(channel.hearing_s, hears)
            if not hears:
                channel.fault = NOISY if channel.level > its_level else DEAD


@kernel
def _judge_clarity(selection: Selection) -> None:
    channels, loudest, clearest = selection.channels, -math.inf, 0.0
    for channel in channels:
        # Hiss that has just begun is far above its floor too, but is flat.
        is_lively = channel.use != NOISY and channel.modulation > _SOUND_MODULATION_DB
        if channel.is_distinct and not channel.may_be_playback and is_lively:
            loudest = max(loudest, channel.near_level)
            if channel.use == IN_USE:
                clearest = max(clearest, channel.near_level - channel.floor)
    for channel in channels:
        if channel.is_distinct and clearest > _SOUND_OVER_FLOOR_DB:
            is_faint = channel.near_level < loudest - FAINT_DB
            is_noisy = channel.near_level - channel.floor < clearest - NOISY_DB
            channel.clarity_s = _vote(channel.clarity_s, not (is_faint or is_noisy))
            if (is_faint or is_noisy) and channel.hearing_s >= 0:
                channel.fault = FAINT if channel.near_level < loudest - NOISY_DB / 2 else NOISY


@kernel
def judge(selection: Selection, may_echo: bool, near_sounds: bool) -> int:
    """Keep each distinct channel's `use`, and return the channel that should lead."""
    channels, lead = selection.channels, selection.now[0].lead
    _judge_hearing(selection)
    if near_sounds or not may_echo:
        _judge_clarity(selection)
    best, best_evidence_s = lead, -math.inf
    for index, channel in enumerate(channels):
        if channel.is_distinct:
            evidence_s = min(channel.hearing_s, channel.clarity_s)
            is_good = evidence_s > (-_VERDICT_S if channel.use in (IN_USE, PLAYBACK) else _VERDICT_S)
            if index == lead or (channel.frames > _OWN_SOUND_FRAMES and not may_echo):
                channel.may_be_playback = False
            if is_good and channel.use == FAINT:
                # Its noise was covered too, and the old floor would make it seem clearer than the rest.
                channel.floor = max(channel.floor, channels[lead].floor)
            channel.use = IN_USE if is_good else channel.fault
            if channel.may_be_playback:
                channel.use, evidence_s, is_good = PLAYBACK, -2 * _MOST_EVIDENCE_S, False
            evidence_s += 2 * _MOST_EVIDENCE_S * is_good
            if evidence_s > best_evidence_s:
                best, best_evidence_s = index, evidence_s
    # If all are faulty the lead stays, unless it is silent.
    if channels[lead].is_distinct and (channels[lead].use == IN_USE or channels[best].use != IN_USE):
        return lead
    return best


@kernel
def list_used(selection: Selection, lead: int) -> bool:
    """Fill `used`. Returns whether it has changed."""
    now, used, count = selection.now[0], selection.used, 1
    has_changed, used[0], now.lead = lead != now.lead, lead, lead
    for index, channel in enumerate(selection.channels):
        if index != lead and channel.is_distinct and channel.use == IN_USE:
            has_changed |= used[count] != index
            used[count] = index
            count += 1
    has_changed |= count != now.used
    now.used = count
    return has_changed
