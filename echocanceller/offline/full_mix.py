"""Finds out whether a "microphone" that holds the reference itself is a mix, with the roles mistaken.

A recorder's full mix is the real microphone plus what the loudspeaker played. Taking the reference out of the
mix leaves the other part. If the reference holds an echo of that part, then it is the microphone.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocanceller.engine.dsp.correlation import moving_mean
from echocanceller.offline.search.direction import LONGEST_ROUND_TRIP
from echocanceller.offline.search.recording import BLOCK, RATE, Whitened
from echocanceller.offline.search.timing import find_timing_within
from echocanceller.offline.tracks.source import ArrayTrack
from echocanceller.offline.tracks.stream import Reading, TrackStream

# The copy is fitted with this many taps on either side, for a lag between samples and a codec's filtering.
_HALF_TAPS = 4
# What is left under -15 dB is the fit's own error. It is muted, or whitening would make it match at lag 0.
_GATE_POWER_RATIO = 0.03
# That is judged over 64 ms.
_GATE_SAMPLES = 513


def echo_delay_in_reference_s(mic: Reading, reference: Reading, copy_lag_s: float) -> float | None:
    """How late the reference hears the rest of the microphone's sound. None if it does not. Both are mono."""
    reference = replace(reference, shift_s=reference.shift_s + copy_lag_s)
    in_memory = isinstance(mic.track, ArrayTrack)
    with (
        Whitened(_without_copy(mic, reference), in_memory) as rest,
        TrackStream(reference, RATE) as stream,
        Whitened(stream.pieces(BLOCK), in_memory) as heard,
    ):
        timing = find_timing_within(heard, rest, (2 * _HALF_TAPS, LONGEST_ROUND_TRIP))
    # Where the copy was only one arrival of a true echo, the rest holds all that the reference does.
    cues = timing.cues
    return cues.lag_s if cues and cues.is_from_a_loudspeaker and cues.mic_has_other_sound else None


def _without_copy(mic: Reading, reference: Reading) -> Iterator[np.ndarray]:
    """The microphone less its least-squares fit by the reference, block by block."""
    with TrackStream(mic, RATE) as mixes, TrackStream(reference, RATE) as copies:
        for mix in mixes.pieces(BLOCK):
            mix, copy = (
                np.nan_to_num(each, posinf=0, neginf=0) for each in (mix, copies.take_padded(len(mix)))
            )
            taps = sliding_window_view(np.pad(copy.astype(float), _HALF_TAPS), 2 * _HALF_TAPS + 1)
            rest = mix - taps @ np.linalg.lstsq(taps, mix)[0]
            rest_power, mix_power = (
                moving_mean(np.square(each, dtype=float), _GATE_SAMPLES) for each in (rest, mix)
            )
            yield np.where(rest_power > _GATE_POWER_RATIO * mix_power, rest, 0).astype(np.float32)
