"""An adaptive beamformer that needs no geometry: a multichannel Wiener filter in each bin, at unit gain.

A mask m, the near end's part of a bin, sorts the errors e into the covariances of the voice and of the rest:

    Φv += a m² (e eᴴ − Φv)        Φn += b (1 − m)² (e eᴴ − Φn)

Each is scaled to 1 on the lead. Then d, the lead's column of Φv, is how each channel hears the lead's voice:

    w = A⁻¹d / (dᴴA⁻¹d)        A = Φn + κ Φv        out = wᴴe

With κ = 0 this is MVDR, which takes reverberation for noise and so colours a voice. As κ grows, w becomes the
lead alone, whoever talks and wherever. So κ follows the bin's present ratio of voice to noise, and the beam
acts only where there is something to gain.
"""

from echocanceller.engine.array.state import BLOCKS, Beam
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S, TINY_POWER
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.engine.suppression.residual import NOISE_OVER_FLOOR, Residual
from echocanceller.jit.kernel import Floats, Integers, Spectrum, clear, copy, kernel, smooth
from echocanceller.jit.lanes import (
    LANES,
    Lanes,
    complex_of,
    conj,
    load,
    load_planar,
    maximum,
    minimum,
    power,
    real,
    splat,
    sqrt,
    store,
    store_planar,
)

_VOICE, _NOISE = range(2)  # The first axis of `Beam.covariances`.
_LEAD_POWER, _BEAM_POWER, _NOISE_POWER, _CHANGE_POWER = range(4)  # The rows of `Beam.powers`.
# Frames overlap so much that a block learns from every second one, and renews its weights as often.
STEP_FRAMES = 2
_VOICE_SMOOTHING = STEP_FRAMES * HOP_S / 2.0  # a
_NOISE_SMOOTHING = STEP_FRAMES * HOP_S / 1.0  # b
_UNHEARD_VOICE_FRACTION = 1e-3  # Φv holds this much of Φn. Until a voice has been heard, w is then the lead.
_LOADING = 1e-3  # A's diagonal is raised by this fraction, as if by the capsules' own noise.
_LEAST_PIVOT = 1e-6  # Keeps the Cholesky factor finite, whatever rounding has done to A.
_DISTORTION_WEIGHT = 0.2  # κ over the ratio of voice to noise.
_LEAST_NOISE_FRACTION = 0.01  # That ratio stops at 20 dB.
_POWER_SMOOTHING = 0.2  # For `Beam.powers`.
_LOUDER_RATIO = 1.5  # A beam that is this much louder than the lead is out of date, and gives way to it.
_CHANGE_RATIO = 3.0  # So does one that changes the lead by this much more than the lead's noise.
_ECHO_MARGIN = 10.0  # The residual echo swings this far above its estimate.


@kernel
def restart(beam: Beam) -> None:
    """Forget all, for another set of channels. Zero weights stand for the lead alone."""
    clear(beam.covariances)
    clear(beam.powers)
    clear(beam.weights)


@kernel
def _entry(row: int, column: int) -> tuple[int, int]:
    """The index into a lower triangle."""
    return row * (row + 1) // 2 + column, 0


@kernel
def _solve(beam: Beam, block: int, count: int, kappa: Lanes) -> None:
    """Leave w, less the lead alone, in `weights`."""
    voice, noise = beam.covariances[_VOICE, block], beam.covariances[_NOISE, block]
    factor, weights = beam.factor, beam.weights[block]
    noise_power = load(noise, (0, 0)) + TINY_POWER
    voice_scale = 1 / (load(voice, (0, 0)) + _UNHEARD_VOICE_FRACTION * noise_power)
    unheard_scale = _UNHEARD_VOICE_FRACTION * voice_scale
    noise_scale, norm = 1 / noise_power + kappa * unheard_scale, splat(0)

    # A = L Lᴴ, with the reciprocals on L's diagonal. In the same pass, L z = d, so that dᴴA⁻¹d = |z|².
    for i in range(count):
        z = load_planar(voice, _entry(i, 0)) * voice_scale + load_planar(noise, _entry(i, 0)) * unheard_scale
        z = z if i else complex_of(1, 0)
        for j in range(i + 1):
            a = load_planar(noise, _entry(i, j)) * noise_scale
            a += load_planar(voice, _entry(i, j)) * (kappa * voice_scale)
            a *= 1 + _LOADING * (i == j)
            for k in range(j):
                a -= load_planar(factor, _entry(i, k)) * conj(load_planar(factor, _entry(j, k)))
            if j < i:
                a *= load(factor, _entry(j, j))
                store_planar(factor, _entry(i, j), a)
                z -= a * load_planar(weights, (j, 0))
            else:
                store(factor, _entry(i, i), 1 / sqrt(maximum(real(a), _LEAST_PIVOT)))
        z *= load(factor, _entry(i, i))
        store_planar(weights, (i, 0), z)
        norm += power(z)

    # Lᴴ w = z / |z|²
    for i in range(count - 1, -1, -1):
        w = load_planar(weights, (i, 0)) / norm
        for k in range(i + 1, count):
            w -= conj(load_planar(factor, _entry(k, i))) * load_planar(weights, (k, 0))
        store_planar(weights, (i, 0), w * load(factor, _entry(i, i)))
    store(weights, (0, 0), load(weights, (0, 0)) - 1)


@kernel
def _average(beam: Beam, row: int, first: int, signal: Lanes) -> Lanes:
    average = smooth(load(beam.powers, (row, first)), power(signal) + TINY_POWER, _POWER_SMOOTHING)
    store(beam.powers, (row, first), average)
    return average


@kernel
def _trust(beam: Beam, first: int, error: Lanes, change: Lanes, voice: Lanes, residual: Residual) -> Lanes:
    """How much of the beam's change to make. What goes beyond taking out the noise harms a new talker."""
    lead_power = _average(beam, _LEAD_POWER, first, error)
    beam_power = _average(beam, _BEAM_POWER, first, error + change)
    # The mask is late for a sudden voice, and would count it as noise. These estimates do not.
    expected = NOISE_OVER_FLOOR * load(residual.floor_power, first)
    expected += _ECHO_MARGIN * load(residual.echo_power, first)
    noise_power = minimum(_average(beam, _NOISE_POWER, first, error * (1 - voice)), expected)
    change_power = _average(beam, _CHANGE_POWER, first, change)
    is_quieter = minimum(_LOUDER_RATIO * lead_power / beam_power, 1)
    return is_quieter * is_quieter * minimum(_CHANGE_RATIO * noise_power / change_power, 1)


@kernel
def combine(
    beam: Beam,
    frame: int,
    used: Integers,
    errors: Spectrum,
    mask: Floats,
    residual: Residual,
    lead: FilterOutput,
) -> None:
    """Fill `output`: each of the lead's signals, plus what the beam changes in the blended error.

    To the suppressor that is one microphone with the same echo estimate, less noise and a better filter.
    """
    for row in range(len(lead)):
        copy(lead[row][CORE_BINS:], beam.output[row, CORE_BINS:])
    for block in range(BLOCKS):
        first, change, voice = block * LANES, complex_of(0, 0), load(mask, block * LANES)
        if (frame + block) % STEP_FRAMES == 0:
            voice_to_noise = voice * voice / ((1 - voice) * (1 - voice) + _LEAST_NOISE_FRACTION)
            _solve(beam, block, len(used), _DISTORTION_WEIGHT * voice_to_noise)
        for i, channel in enumerate(used):
            change += conj(load_planar(beam.weights, (block, i, 0))) * load(errors, (channel, first))
        change *= _trust(beam, first, load(errors, (used[0], first)), change, voice, residual)
        for row in range(len(lead)):
            store(beam.output, (row, first), load(lead[row], first) + change)


@kernel
def learn(
    beam: Beam,
    frame: int,
    used: Integers,
    errors: Spectrum,
    lead_mask: Floats,
    beam_mask: Floats,
    sound: float,
) -> None:
    """`sound` is the probability that the near end sounds at all.

    What either mask takes for a voice is kept out of Φn, or the beam would learn to cancel a new talker.
    """
    for block in range(frame % STEP_FRAMES, BLOCKS, STEP_FRAMES):
        first = block * LANES
        in_lead, in_beam = load(lead_mask, first), load(beam_mask, first)
        # The voice is a smaller part of the lead than of the beam, by as much as the beam has removed.
        kept = load(beam.powers, (_BEAM_POWER, first)) / (
            load(beam.powers, (_LEAD_POWER, first)) + TINY_POWER
        )
        voice = (in_beam * sqrt(minimum(kept, 1)) + in_lead) / 2
        noise = 1 - maximum(in_lead, in_beam)
        rates = voice * voice * (sound * _VOICE_SMOOTHING), noise * noise * _NOISE_SMOOTHING
        for i in range(len(used)):
            for j in range(i + 1):
                product = load(errors, (used[i], first)) * conj(load(errors, (used[j], first)))
                for kind in (_VOICE, _NOISE):
                    covariance = beam.covariances[kind, block]
                    average = smooth(load_planar(covariance, _entry(i, j)), product, rates[kind])
                    store_planar(covariance, _entry(i, j), average)
