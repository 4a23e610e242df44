"""Measures delay, drift, echo level, reverberation, noise and distortion from the recorded sweeps."""

from dataclasses import dataclass, field, replace

import numpy as np

from echocanceller.doctor import sweep
from echocanceller.engine.dsp.correlation import shift_between
from echocanceller.engine.dsp.decibels import power_db, powers_db

# A sample this large counts as clipped.
_FULL_SCALE = 0.985
# The echo is searched for up to this long after its sweep.
_LONGEST_DELAY_S = 1.5
# An arrival's power over the mean power around it. Noise alone reaches about 14.
_MIN_PEAK_DB = 20
# Two sweeps agree on the delay if they differ by less than this.
_SAME_DELAY_S = 0.1
# Where every loudspeaker plays. Decay and distortion are measured here.
_MID_BAND_HZ = (250, 3500)
# The saved response begins this long before its strongest arrival.
_PRE_ROLL_S = 0.005
# It ends this long after it.
_RESPONSE_S = 1.0
# The decay's power is averaged over steps of this length.
_DECAY_STEP_S = 0.01
# The highest harmonic that counts as distortion.
_HARMONICS = 5


@dataclass(frozen=True)
class Measurement:
    """None stands for what could not be measured."""

    noise_dbfs: float | None
    """None if the microphone gave nothing but zeros while all was quiet."""
    peak_dbfs: float | None
    clipped_samples: int
    delay_ms: float | None = None
    drift_ppm: float | None = None
    delay_wander_ms: float | None = None
    """How far the delay strayed from a steady drift."""
    echo_db: float | None = None
    """The echo's level over that of what was played: minus the echo return loss."""
    rt60_s: float | None = None
    distortion_percent: float | None = None
    response: np.ndarray | None = field(default=None, repr=False)
    """From 5 ms before the strongest arrival."""


def analyse(mic: np.ndarray, played: np.ndarray, rate: int) -> Measurement:
    """`played` is the test signal as the speakers got it, aligned with `mic`."""
    quiet, peak = mic[: round(sweep.SILENCE_S * rate)], float(np.abs(mic).max())
    noise_power = float(np.var(quiet))
    basics = Measurement(
        noise_dbfs=power_db(noise_power) if noise_power else None,
        peak_dbfs=power_db(peak**2) if peak else None,
        clipped_samples=int(np.sum(np.abs(mic) >= _FULL_SCALE)),
    )
    starts, response = _sweep_starts(played, rate), sweep.deconvolve(mic, rate)
    arrivals = [_arrival(response, start, rate) for start in starts]
    heard = [(start, arrival) for start, arrival in zip(starts, arrivals, strict=True) if arrival is not None]
    delays = [arrival - start for start, arrival in heard]
    # A single peak may be a stray noise, so two sweeps must agree on the delay.
    if len(heard) < 2 or np.diff(np.sort(delays)).min() > _SAME_DELAY_S * rate:
        return basics

    # Drift is the slope of the delay from sweep to sweep, and wander the change in that slope.
    first = heard[0][1]
    shifts = [_extra_delay(response, first, start - heard[0][0], rate) for start, _ in heard]
    slopes = np.diff(shifts) / np.diff([start for start, _ in heard])
    wander_ms = float(np.ptp(slopes)) * sweep.PERIOD_S * 1000
    mid_band = sweep.deconvolve(mic, rate, _MID_BAND_HZ) ** 2
    # In the response, the stretch from 1.1 to 1.4 s after an arrival holds only noise.
    noise_floor = min(_span(mid_band, arrival, 1.1, 1.4, rate).mean() for _, arrival in heard[:2])
    decays_s = [rt60_s for _, arrival in heard if (rt60_s := _rt60_s(mid_band, arrival, noise_floor, rate))]
    echo_power = np.median([_span(mic, arrival, 0, sweep.SWEEP_S, rate).var() for _, arrival in heard])
    # An echo near the noise is measured in the impulse response, where the sweep's processing gain helps.
    gain = (echo_power - noise_power) / sweep.sweep(rate).var()
    if echo_power < 4 * noise_power:
        pulse = _span(sweep.deconvolve(played, rate, _MID_BAND_HZ) ** 2, starts[0], -0.01, 0.05, rate).sum()
        gain = max((_span(mid_band, first, -0.01, 0.05, rate) - noise_floor).sum(), noise_floor) / pulse
    distortions = [
        ratio
        for _, arrival in heard
        if (ratio := _distortion(mid_band, arrival, noise_floor, rate)) is not None
    ]
    return replace(
        basics,
        delay_ms=1000 * float(np.median(delays)) / rate,
        drift_ppm=1e6 * float(slopes[np.argmin(np.abs(slopes))] if wander_ms > 0.1 else slopes.mean()),
        delay_wander_ms=wander_ms,
        echo_db=power_db(gain),
        rt60_s=float(np.median(decays_s)) if decays_s else None,
        distortion_percent=100 * float(np.median(distortions)) if distortions else None,
        response=_span(response, first, -_PRE_ROLL_S, _RESPONSE_S, rate).astype(np.float32),
    )


def _span(signal: np.ndarray, origin: int, start_s: float, stop_s: float, rate: int) -> np.ndarray:
    return signal[max(origin + round(start_s * rate), 0) : origin + round(stop_s * rate)]


def _sweep_starts(played: np.ndarray, rate: int) -> list[int]:
    pulses = np.abs(sweep.deconvolve(played, rate))
    earliest = [round((sweep.SILENCE_S + n * sweep.PERIOD_S - 0.2) * rate) for n in range(sweep.REPEATS)]
    return [start + int(np.argmax(_span(pulses, start, 0, sweep.PERIOD_S, rate))) for start in earliest]


def _arrival(response: np.ndarray, start: int, rate: int) -> int | None:
    first = start - round(0.05 * rate)
    power = _span(response, first, 0, _LONGEST_DELAY_S, rate) ** 2
    mean_power = np.median(power) / 0.455  # The median of a squared Gaussian is 0.455 of its mean.
    return first + int(np.argmax(power)) if power.max() > mean_power * 10 ** (_MIN_PEAK_DB / 10) else None


def _extra_delay(response: np.ndarray, arrival: int, later_by: int, rate: int) -> float:
    """By how many samples a later response lags the first, beyond `later_by`."""
    one, other = (_span(response, arrival + offset, -0.15, 0.15, rate) for offset in (0, later_by))
    return shift_between(one, other)


def _rt60_s(power: np.ndarray, arrival: int, noise_floor: float, rate: int) -> float | None:
    """A straight-line fit to the decay in dB, from after the direct sound to 35 dB down or near the noise."""
    width = round(_DECAY_STEP_S * rate)
    tail = _span(power, arrival, 0.02, _RESPONSE_S, rate)
    bins = tail[: len(tail) // width * width].reshape(-1, width).mean(axis=1)
    end = max(4 * noise_floor, bins[:3].max() * 10**-3.5)
    above_noise = bins[: np.argmax(np.append(bins <= end, True))]
    if len(above_noise) < 4:
        return None
    slope_db_s = np.polyfit(
        np.arange(len(above_noise)) * _DECAY_STEP_S, powers_db(above_noise - noise_floor, floor=0), 1
    )[0]
    return float(-60 / slope_db_s) if -slope_db_s * len(above_noise) * _DECAY_STEP_S >= 12 else None


def _distortion(power: np.ndarray, arrival: int, noise_floor: float, rate: int) -> float | None:
    """Total harmonic distortion, as a ratio of amplitudes. None if the noise would hide 3%."""
    linear = (_span(power, arrival, -0.02, 0.15, rate) - noise_floor).sum()
    before = _span(power, arrival, -sweep.harmonic_lead_s(_HARMONICS + 0.5, rate), -0.05, rate)
    harmonics = (before - noise_floor).sum()
    noise_margin = 0.3 * noise_floor * len(before)
    if max(harmonics, 0.03**2 * linear) <= noise_margin or linear <= 0:
        return None
    return float(np.sqrt(max(harmonics, 0) / linear))
