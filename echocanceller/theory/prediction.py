"""Applies the two models to the canceller's own filters, for a reference and an echo path.

Every ERLE here is that of the filter alone, with the far end talking alone and the delay known.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np

from echocanceller.config.loading import load_config
from echocanceller.config.settings import Algorithm, Config
from echocanceller.engine.dsp import decibels, filter_bank, framing
from echocanceller.engine.linear import nlms, subband, tail
from echocanceller.engine.linear.riccati import HEAD_TAPS
from echocanceller.jit.lanes import LANES
from echocanceller.theory.composite_nlms import learning, local_spectra, mean_power
from echocanceller.theory.equivalent_model import Optimum, optimum

_OCTAVES_HZ = (250, 500, 1000, 2000, 4000)
_SPECTRUM_S = 0.128  # The window of the reference's mean spectrum.
_SILENT_POWER_RATIO = 1e-3  # A second counts as silent under this ratio of the reference's mean power.
_ALIASING_POWER_RATIO = 1e-4  # The filter bank leaves about this much of an echo: -40 dB.
_NEGLIGIBLE_POWER_RATIO = 0.1  # An echo's tail does not matter under this ratio of what is left anyway.
_TINY_POWER = 1e-30
# A model's powers may lie far under the −120 dBFS at which measured ones are floored.
ratio_db = partial(decibels.ratio_db, floor=_TINY_POWER)


@dataclass(frozen=True)
class EchoScene:
    """A reference, its echo path and the noise. `path` begins at the filter's first tap."""

    reference: np.ndarray
    path: np.ndarray
    rate: int
    noise_power: float
    spectrum: np.ndarray

    def echo_power(self, from_tap: int = 0) -> float:
        size = 2 * max(len(self.path), len(self.spectrum))
        density = np.interp(np.fft.rfftfreq(size), np.linspace(0, 0.5, len(self.spectrum)), self.spectrum)
        return mean_power(density * np.abs(np.fft.rfft(self.path[from_tap:], size)) ** 2)

    def erle_db(self, residual_power: float) -> float:
        return ratio_db(self.echo_power() + self.noise_power, residual_power + self.noise_power)


def create_scene(
    reference: np.ndarray, response: np.ndarray, rate: int, config: Config, noise_dbfs: float
) -> EchoScene:
    """High-pass the reference and place the response's strongest arrival, as the canceller does."""
    hertz = np.maximum(np.fft.rfftfreq(len(reference), 1 / rate), 1e-3)
    passed = np.fft.rfft(reference) / np.sqrt(1 + (config.high_pass.cutoff_hz / hertz) ** 4)
    reference = np.fft.irfft(passed, len(reference))
    lead, peak = subband.LEAD_TAPS * framing.create(rate).hop, int(np.abs(response).argmax())
    path = np.pad(response.astype(float), (lead, 0))[peak:]
    half = int(_SPECTRUM_S * rate / 2)
    spectra = local_spectra(np.pad(reference, half), half, half // 2)
    spectrum = sum(spectra, np.zeros(half + 1))
    spectrum *= np.mean(reference**2) / mean_power(spectrum)
    return EchoScene(reference, path, rate, 10 ** (noise_dbfs / 10), spectrum)


def predict_filter(scene: EchoScene, config: Config) -> tuple[dict[str, Any], np.ndarray | None]:
    """The figures, whose keys are public, and for the subband filter each band's optimal taps."""
    algorithm, filters, config = config.filter.algorithm, None, with_fitted_tail(scene, config)
    residual = unmodelled_power = scene.echo_power(tail_taps(scene, config))
    details: dict[str, Any] = {}
    if algorithm == "subband":
        best, taps = subband_optimum(scene, config)
        residual, filters, details = float(best.output_errors.mean()), best.filters, _bands(scene, best, taps)
    elif algorithm != "fast-hinf":
        details["erle_by_second_db"], details["steady_erle_db"] = learning_curve(scene, config)
    limits = {
        "noise": scene.noise_power,
        "filter's length": unmodelled_power,
        "filter bank": residual - unmodelled_power,
    }
    return {
        "algorithm": algorithm,
        "tail_ms": config.filter.tail_ms,
        "sample_rate": scene.rate,
        "duration_s": len(scene.reference) / scene.rate,
        "echo_dbfs": ratio_db(scene.echo_power(), 1),
        "best_erle_db": scene.erle_db(residual),
        "limited_by": max(limits, key=limits.__getitem__),
        **details,
    }, filters


def _bands(scene: EchoScene, best: Optimum, taps: np.ndarray) -> dict[str, Any]:
    """The best ERLE, split by frequency: the bands' and the octaves' powers add up to those behind it.

    Only `least_error_dbfs` is taken before synthesis, which removes much of a band's aliasing.
    """
    hertz = np.linspace(0, scene.rate / 2, len(taps))
    nearest_band = np.rint(np.abs(np.fft.fftfreq(len(best.output_spectrum))) * 2 * (len(taps) - 1))
    noise = scene.noise_power / len(taps)
    mic_powers = best.echo_powers + noise
    out_powers = np.bincount(nearest_band.astype(int), best.output_spectrum, len(taps)) + noise
    # The first and the last octave take in all that lies beyond them.
    octave_of_band = np.digitize(hertz, np.sqrt(2) * np.array(_OCTAVES_HZ[:-1]))
    mic_octaves, out_octaves = (np.bincount(octave_of_band, powers) for powers in (mic_powers, out_powers))
    return {
        "bands": [
            {
                "frequency_hz": float(hertz[band]),
                "taps": int(taps[band]),
                "echo_dbfs": ratio_db(best.echo_powers[band], 1),
                "least_error_dbfs": ratio_db(best.least_errors[band], 1),
                "out_dbfs": ratio_db(out_powers[band], 1),
            }
            for band in range(len(taps))
        ],
        "octaves": [
            {"frequency_hz": centre, "mic_dbfs": ratio_db(mic, 1), "erle_db": ratio_db(mic, out)}
            for centre, mic, out in zip(_OCTAVES_HZ, mic_octaves, out_octaves, strict=True)
        ],
    }


def ceilings_db(scene: EchoScene) -> dict[str, float]:
    """The most that each filter's preset can remove, for its length, the noise and the filter bank."""
    ceilings = {}
    for algorithm in get_args(Algorithm):
        config = with_fitted_tail(scene, load_config(algorithm))
        aliasing = _ALIASING_POWER_RATIO * scene.echo_power() * (algorithm == "subband")
        ceilings[algorithm] = scene.erle_db(scene.echo_power(tail_taps(scene, config)) + aliasing)
    return ceilings


def with_fitted_tail(scene: EchoScene, config: Config) -> Config:
    """A tail that fits itself is taken to end where the echo beyond it falls to the noise or the aliasing."""
    if not config.filter.tail_fits_room:
        return config
    step = tail.GROUP_TAPS * framing.create(scene.rate).hop
    floor = max(scene.noise_power, _ALIASING_POWER_RATIO * scene.echo_power())
    lengths = range(HEAD_TAPS // tail.GROUP_TAPS * step, int(tail.LONGEST_S * scene.rate), step)
    length = next((n for n in lengths if scene.echo_power(n) < _NEGLIGIBLE_POWER_RATIO * floor), lengths[-1])
    return load_config(config, {"filter.tail_ms": 1000 * length / scene.rate})


def tail_taps(scene: EchoScene, config: Config) -> int:
    return int(np.ceil(config.filter.tail_ms / 1000 * scene.rate))


def subband_optimum(scene: EchoScene, config: Config) -> tuple[Optimum, np.ndarray]:
    """Ono's model of the canceller's filter bank, and each band's number of taps."""
    sizes = framing.create(scene.rate)
    window, bands = sizes.window, np.arange(sizes.window // 2 + 1)
    taps = np.repeat(tail.fixed_taps(sizes, tail.named_taps(sizes, config.filter)), LANES)[bands]
    analysis, synthesis = filter_bank.windows(sizes.hop, config.filter_bank.low_latency)
    modulation = np.exp(2j * np.pi * np.outer(bands, np.arange(window)) / window)
    # Every band but DC and Nyquist counts twice, for its negative frequency.
    copies = np.where(bands % (window / 2), 2, 1)[:, None]
    filters = (analysis * modulation.conj())[:, ::-1], copies * synthesis * modulation[:, -len(synthesis) :]
    return optimum(*filters, sizes.hop, taps.tolist(), scene.path, scene.spectrum), taps


def learning_curve(scene: EchoScene, config: Config) -> tuple[list[float | None], float]:
    """Tanaka's model of NLMS or affine projection: the ERLE in each second, and once it has settled.

    A second in which the reference is silent has none.
    """
    settings, taps = config.filter, tail_taps(scene, config)
    step, order, regularization = settings.nlms.step, 1, nlms.REGULARIZATION
    most_emphasis = settings.nlms.pre_emphasis
    if settings.algorithm == "affine-projection":
        most_emphasis = 0
        projection = settings.affine_projection
        step, order, regularization = projection.step, projection.order, projection.regularization
    loading, hop = regularization * mean_power(scene.spectrum), min(taps // 4, scene.rate // 20)
    path_power, error, unmodelled = (
        _path_spectrum(part, taps) for part in (scene.path, scene.path[:taps], scene.path[taps:])
    )
    seconds = np.zeros((len(scene.reference) // scene.rate + 1, 2))
    spectra = local_spectra(np.pad(scene.reference, (2 * taps, 0)), taps, hop, order)
    rate_sum, weighted_floor_sum = np.zeros((2, taps + 1))
    for block, spectrum in enumerate(spectra):
        emphasis = _pre_emphasis(spectrum, most_emphasis)
        model = learning(spectrum * emphasis, taps, step, order, loading)
        # The echo past the filter's end adds misadjustment, like a noise with the reference's spectrum.
        noise_gain = model.noise_gain * emphasis
        settled = noise_gain * scene.noise_power + mean_power(noise_gain * spectrum) * unmodelled
        # Average the decaying error over the hop, since a strong harmonic converges within one.
        decay = model.rate * hop + _TINY_POWER
        heard = settled + (error - settled) * -np.expm1(-decay) / decay + unmodelled
        powers = [mean_power(spectrum * part) + scene.noise_power for part in (path_power, heard)]
        seconds[block * hop // scene.rate] += powers
        error = model.advance(error, settled, hop)
        rate_sum += model.rate
        weighted_floor_sum += model.rate * settled
    density = np.interp(np.linspace(0, 1, taps + 1), np.linspace(0, 1, len(scene.spectrum)), scene.spectrum)
    residual = mean_power(density * weighted_floor_sum / (rate_sum + _TINY_POWER)) + scene.echo_power(taps)
    played = scene.reference[: (len(seconds) - 1) * scene.rate].reshape(-1, scene.rate).var(axis=1)
    sounding = played > _SILENT_POWER_RATIO * played.mean()
    curve = [ratio_db(*seconds[second]) if sounds else None for second, sounds in enumerate(sounding)]
    return curve, scene.erle_db(residual)


def _pre_emphasis(spectrum: np.ndarray, limit: float) -> np.ndarray:
    """|1 − a z⁻¹|² for the a that NLMS takes from this spectrum. It shapes the reference and the noise."""
    cosines = np.cos(np.linspace(0, np.pi, len(spectrum)))
    a = min(max(mean_power(spectrum * cosines) / (mean_power(spectrum) + _TINY_POWER), 0.0), limit)
    return 1 - 2 * a * cosines + a * a


def _path_spectrum(path: np.ndarray, taps: int) -> np.ndarray:
    """|H|², averaged within each of `taps` + 1 frequency bins."""
    oversampling = 2 * (len(path) // (2 * taps) + 1) + 1
    powers = np.abs(np.fft.rfft(path, 2 * taps * oversampling)) ** 2
    return np.pad(powers, oversampling // 2, "reflect").reshape(-1, oversampling).mean(axis=1)
