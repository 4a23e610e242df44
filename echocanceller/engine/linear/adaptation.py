"""Double-talk control: the fraction of its step that a filter takes. The Kalman filter needs none.

With y the microphone, x the reference, e the filter's error and T the control's threshold:

    step                 min(1, T E[b²] / E[e²]), where b is the residual echo
    geigel               0 while |y(n)| > T max(|x(n)|, …, |x(n − N + 1)|), and otherwise 1
    cross-correlation    0 while ξ = √(rᵀR⁻¹r / E[y²]) < T, with r = E[x y] and R = E[x xᵀ]
    off                  1

At T = 1, `step` is the optimal step size of NLMS. ξ is the normalised cross-correlation of Benesty et al.

Those two need an estimate of the echo that holds through double talk and follows a changed path. They take
the subband Kalman filter's, ŷ. Then b is what the filter's own estimate differs from ŷ by, and since R⁻¹r is
the Wiener filter, rᵀR⁻¹r is E[y ŷ]. ŷ only sets the step: each filter learns from the microphone alone.
"""

from typing import NamedTuple, get_args

from echocanceller.config.settings import Control, DoubleTalkSettings
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S, TINY_POWER
from echocanceller.engine.linear.riccati import Riccati
from echocanceller.engine.linear.subband import Subband
from echocanceller.jit.kernel import Floats, Scalars, Spectrum, kernel, scalars, smooth
from echocanceller.jit.lanes import LANES, conj, load, power, real, splat, total

STEP, GEIGEL, CROSS_CORRELATION, OFF = range(4)  # In the order of the setting's choices.
HANGOVER_FRAMES = round(0.03 / HOP_S)  # A detector holds the filter for 30 ms after it last detected a voice.
CORRELATION_SMOOTHING = HOP_S / 0.03  # For the two means in ξ.
_POWER_SMOOTHING = 0.5  # For the other powers. The step must follow a syllable.
_NEAR_TALK_GAIN = 0.25  # Under `step`, T is 6 dB lower while the talk state says that the near end talks.
_ECHO_DOMINANCE_RATIO = 4.0  # An error this far above the Kalman filter's is mostly echo.


class Adaptation(NamedTuple):
    control: int
    threshold: float
    """T"""
    now: Scalars
    """`step_gain` is the T that `step` uses in this frame. Powers are smoothed, unless named `frame_`."""


def create(settings: DoubleTalkSettings) -> Adaptation:
    thresholds = {
        "step": 10 ** (settings.step_threshold_db / 10),
        "geigel": settings.geigel_threshold,
        "cross-correlation": settings.correlation_threshold,
        "off": 0.0,
    }
    return Adaptation(
        get_args(Control).index(settings.control),
        thresholds[settings.control],
        scalars(
            hold_frames=0,
            step_gain=1.0,
            mic_power=0.0,
            mic_echo_product=0.0,
            residual_power=0.0,
            error_power=0.0,
            echo_power=0.0,
            error_echo_product=0.0,
            kalman_error_power=0.0,
            kalman_echo_power=0.0,
            frame_error_power=0.0,
            frame_kalman_error_power=0.0,
        ),
    )


@kernel
def geigel_detects(mic: Floats, reference: Floats, taps: int, threshold: float) -> bool:
    """Whether any sample of a hop is over the threshold. `reference` is newest first."""
    for i, sample in enumerate(mic):
        x, tap = reference[len(mic) - 1 - i :], 0
        while tap < taps and abs(sample) > threshold * abs(x[tap]):
            tap += 1
        if tap == taps:
            return True
    return False


@kernel
def correlation(adaptation: Adaptation, mic: Spectrum, kalman_error: Spectrum) -> float:
    """Take a frame, and return ξ: 1 for echo alone, and less the more near sound there is."""
    now, mic_power, product = adaptation.now[0], splat(0), splat(0)
    for first in range(0, CORE_BINS, LANES):
        y = load(mic, first)
        mic_power += power(y)
        product += real(y * conj(y - load(kalman_error, first)))
    now.mic_power = smooth(now.mic_power, total(mic_power), CORRELATION_SMOOTHING)
    now.mic_echo_product = smooth(now.mic_echo_product, total(product), CORRELATION_SMOOTHING)
    return (max(now.mic_echo_product, 0.0) / (now.mic_power + TINY_POWER)) ** 0.5


@kernel
def detect(
    adaptation: Adaptation,
    mic_hop: Floats,
    reference: Floats,
    taps: int,
    mic: Spectrum,
    kalman_error: Spectrum,
    near_talks: bool,
) -> None:
    """Begin a frame. A classical detector that hears a voice leaves `hold_frames` above 0."""
    now, detected = adaptation.now[0], False
    if adaptation.control == GEIGEL:
        detected = geigel_detects(mic_hop, reference, taps, adaptation.threshold)
    elif adaptation.control == CROSS_CORRELATION:
        detected = correlation(adaptation, mic, kalman_error) < adaptation.threshold
    now.hold_frames = HANGOVER_FRAMES + 1 if detected else max(now.hold_frames - 1, 0)
    now.step_gain = adaptation.threshold * (_NEAR_TALK_GAIN if near_talks else 1.0)


@kernel
def observe(adaptation: Adaptation, mic: Spectrum, echo: Spectrum, subband: Subband, bins: int) -> None:
    """Compare a frame of the filter's estimate with the Kalman filter's."""
    residual, error, kalman_error, kalman_echo = splat(0), splat(0), splat(0), splat(0)
    own_echo, product = splat(0), splat(0)
    for first in range(0, bins, LANES):
        y, blend = load(mic, first), load(subband.error, first)
        e = y - load(echo, first)
        # Against the main filter, since the shadow filter in the blend follows some of a voice.
        residual += power(e - load(subband.main.error, first))
        error += power(e)
        own_echo += power(y - e)
        product += real(e * conj(y - e))
        kalman_error += power(blend)
        kalman_echo += power(y - blend)
    now = adaptation.now[0]
    now.frame_error_power, now.frame_kalman_error_power = total(error), total(kalman_error)
    now.residual_power = smooth(now.residual_power, total(residual), _POWER_SMOOTHING)
    now.error_power = smooth(now.error_power, total(error), _POWER_SMOOTHING)
    now.echo_power = smooth(now.echo_power, total(own_echo), _POWER_SMOOTHING)
    now.error_echo_product = smooth(now.error_echo_product, total(product), _POWER_SMOOTHING)
    now.kalman_error_power = smooth(now.kalman_error_power, total(kalman_error), _POWER_SMOOTHING)
    now.kalman_echo_power = smooth(now.kalman_echo_power, total(kalman_echo), _POWER_SMOOTHING)


@kernel
def echo_dominance(adaptation: Adaptation) -> float:
    """From 0, while near sound may be a quarter of the filter's error, to 1 when that error is all echo."""
    now = adaptation.now[0]
    near_fraction = max(
        (now.kalman_error_power + TINY_POWER) / (now.error_power + TINY_POWER),
        (now.frame_kalman_error_power + TINY_POWER) / (now.frame_error_power + TINY_POWER),
    )
    return max(1 - _ECHO_DOMINANCE_RATIO * near_fraction, 0.0)


@kernel
def gain_error(adaptation: Adaptation) -> float:
    """The δ for which the filter's estimate times 1 + δ fits the microphone best."""
    return adaptation.now[0].error_echo_product / (adaptation.now[0].echo_power + TINY_POWER)


@kernel
def step_fraction(adaptation: Adaptation, hop_error_power: float) -> float:
    """For a whole hop. Its own error shows the start of a word 15 ms before a frame's spectrum does."""
    now = adaptation.now[0]
    if adaptation.control != STEP:
        return 0.0 if now.hold_frames else 1.0
    error_power = max(now.error_power, now.frame_error_power, hop_error_power) + TINY_POWER
    # Just after a path change the main filter is wrong too, and the talk state takes the echo for a voice.
    after_change = adaptation.threshold * echo_dominance(adaptation)
    return min(max(now.step_gain * now.residual_power / error_power, after_change), 1.0)


@kernel
def reset(adaptation: Adaptation) -> None:
    """Forget the powers, which may have overflowed."""
    now = adaptation.now[0]
    now.residual_power = now.error_power = now.frame_error_power = now.echo_power = now.error_echo_product = (
        0.0
    )
    now.kalman_error_power = now.kalman_echo_power = now.mic_power = now.mic_echo_product = 0.0


@kernel
def kalman_step_fraction(kalman: Riccati) -> float:
    """Its step r / (r + 2s), over the 1/3 that it is when the error's power s is all residual echo r."""
    residual, error = splat(0), splat(0)
    for first in range(0, CORE_BINS, LANES):
        residual += load(kalman.residual_power, first)
        error += load(kalman.error_power, first)
    return min(3.0 * total(residual) / (total(residual) + 2.0 * total(error) + TINY_POWER), 1.0)
