"""The state of all these stages. It stands apart, so that the pipeline imports none of their kernels."""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import Config
from echocanceller.engine.dsp import delay_line
from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.dsp.delay_line import DelayLine
from echocanceller.engine.dsp.framing import CORE_BINS, Framing
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.engine.linear.subband import Subband
from echocanceller.engine.suppression import features, network, residual
from echocanceller.engine.suppression.features import Features
from echocanceller.engine.suppression.network import Network
from echocanceller.engine.suppression.residual import Residual
from echocanceller.jit.kernel import Floats, Integers, Scalars, Spectrum, scalars, spectra, view_kernel, zeros
from echocanceller.jit.lanes import LANES

MOST_MIC_CHANNELS = 8
BLOCKS = CORE_BINS // LANES  # Above these blocks, from about 8 kHz, the lead is used alone.

# The values of `microphones.combine`.
BEAM, MIX, FIRST = range(3)
# What becomes of a channel, in the order of `stats.ChannelUse`.
IN_USE, COPY, DEAD, NOISY, FAINT, PLAYBACK, NOT_CHOSEN = range(7)

# What is known of a channel. Levels are in dB.
_CHANNEL = [
    ("use", "i8"),
    ("is_distinct", "?"),  # it is neither digital silence nor a copy, and so has a filter running
    ("has_weights", "?"),  # that filter has started
    ("frames", "i8"),  # since it became distinct
    ("silent_frames", "i8"),
    (
        "may_be_playback",
        "?",
    ),  # since it alone was digital silence, it has sounded only while something played
    ("copied_frames", "i8"),
    ("level", "f8"),
    ("mean_level", "f8"),
    ("modulation", "f8"),  # how far the level has lately strayed from its mean
    ("near_level", "f8"),  # of what is left once the echo is cancelled
    ("floor", "f8"),  # the least of that lately
    ("hearing_s", "f8"),  # evidence that it hears what the others do, or if negative that it does not
    ("clarity_s", "f8"),  # likewise, that it hears the near end about as well
    ("fault", "i8"),  # its use while either is negative
]


class Selection(NamedTuple):
    channels: Scalars
    """A `_CHANNEL` record for each."""
    used: Integers
    """The first `now.used` are the channels in use, starting with the lead."""
    now: Scalars


class Followers(NamedTuple):
    """The first axis is the channel. The lead's weights are in the subband filter, and not here."""

    main_weights: Floats
    shadow_weights: Floats
    saved_weights: Floats
    rows: Integers
    """The main filter's lengths, as last seen."""
    saved_rows: Integers
    reference: Floats
    gain: Floats
    """Scratch space for one block's x and Kalman gain."""
    errors: Spectrum
    """(3, channels, bins): the blend, the main filter's and the shadow filter's."""


class Guide(NamedTuple):
    residual: Residual
    features: Features
    network: Network
    """The suppressor's analysis once more, on the lead alone."""
    masks: Floats
    """The near end's part of each bin, from 0 to 1: in the lead, and in the beam."""
    band_mask: Floats


class Beam(NamedTuple):
    covariances: Floats
    """(2, blocks, entries, 2 × LANES): lower triangles, row by row, over the channels in use."""
    weights: Floats
    factor: Floats
    """Scratch space for a Cholesky factor."""
    powers: Floats
    output: Spectrum
    """The rows of a `FilterOutput`."""


class MicArray(NamedTuple):
    combine: int
    input: Floats
    """The hop being gathered, with a row for each channel."""
    line: DelayLine
    mics: Spectrum
    selection: Selection
    followers: Followers
    guide: Guide
    beam: Beam
    now: Scalars
    """Nothing runs until the channels first differ, which sets `is_awake`."""


def create(
    framing: Framing,
    config: Config,
    channels: int,
    mic_line: DelayLine,
    subband: Subband,
    analysis: tuple[Residual, Features, Network],
) -> MicArray:
    """`analysis` is the suppressor's. It fills the guide's place while there is no beam, to save memory."""
    combine = ("beam", "mix", "first").index(config.microphones.combine)
    # Without a beam the arrays are empty.
    count = channels if channels > 1 and combine == BEAM else 0
    bins, entries = CORE_BINS * bool(count), count * (count + 1) // 2
    rows, shadow_rows = subband.main.weights.shape[1] * bool(count), subband.shadow.weights.shape[1]
    length, cutoff = mic_line.samples.shape[1] - mic_line.mirrored, config.high_pass.cutoff_hz
    if count:
        analysis = residual.create(framing), features.create(), network.create("small")
    return MicArray(
        combine,
        zeros(channels, framing.hop),
        delay_line.create(count, length, mic_line.mirrored, cutoff / framing.sample_rate),
        spectra(count, framing.bins),
        Selection(
            np.zeros(count, np.dtype(_CHANNEL, align=True)),
            np.zeros(count, np.int64),
            scalars(lead=0, used=1),
        ),
        Followers(
            zeros(count, BLOCKS, rows, 2 * LANES),
            zeros(count, BLOCKS, shadow_rows, 2 * LANES),
            zeros(count, BLOCKS, rows, 2 * LANES),
            np.zeros(BLOCKS, np.int64),
            np.zeros(BLOCKS, np.int64),
            zeros(rows, 2 * LANES),
            zeros(rows, 2 * LANES),
            spectra(3, count, bins),
        ),
        Guide(*analysis, zeros(2, bins), zeros(BANDS)),
        Beam(
            zeros(2, BLOCKS, entries, 2 * LANES),
            zeros(BLOCKS, count, 2 * LANES),
            zeros(entries, 2 * LANES),
            zeros(4, bins),
            spectra(len(FilterOutput._fields), framing.bins * bool(count)),
        ),
        scalars(is_awake=False, has_sounded=False),
    )


@view_kernel
def combined(array: MicArray, lead: FilterOutput) -> FilterOutput:
    """What the suppressor works on."""
    rows, has_beam = array.beam.output, array.selection.now[0].used > 1
    return FilterOutput(rows[0], rows[1], rows[2], rows[3], rows[4]) if has_beam else lead
