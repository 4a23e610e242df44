"""The stages' kernels against NumPy and SciPy."""

import numba
import numpy as np
import pytest
from scipy import signal, special
from scipy.fft import prev_fast_len

from echocanceller.engine.dsp import bands, delay_line, fft, filter_bank, framing
from echocanceller.engine.suppression import features, network, residual, wiener
from echocanceller.jit import functions
from echocanceller.jit.kernel import spectra, zeros
from echocanceller.jit.lanes import LANES, load, store


@numba.njit
def apply_functions(x, out):
    for first in range(0, len(x), LANES):
        store(out, (0, first), functions.exp2(load(x, first)))
        store(out, (1, first), functions.log2(load(out, (0, first))))
        store(out, (2, first), functions.tanh(load(x, first)))


def test_vector_functions():
    x, out = np.linspace(-100, 100, 16000, dtype=np.float32), zeros(3, 16000)
    apply_functions(x, out)
    assert out[0] == pytest.approx(2.0 ** x.astype(float), rel=1e-4, abs=0)
    assert out[1] == pytest.approx(np.log2(out[0]), abs=1e-3)
    assert out[2] == pytest.approx(np.tanh(x), abs=1e-4)


@numba.njit
def both_transforms(plan, samples, spectrum, other_spectrum, inverted):
    fft.forward(plan, samples, spectrum)
    fft.inverse(plan, other_spectrum, inverted)


def test_the_fft_equals_numpys_at_every_length():
    random = np.random.default_rng(0)
    for length in (*filter(fft.is_fast, range(200, 3000, 4)), 4608, 9216, 34560):
        x, bins = random.standard_normal(length, np.float32), length // 2 + 1
        other = random.standard_normal(2 * bins, np.float32).view(np.complex64)
        spectrum, inverted = spectra(bins + LANES), zeros(length)
        both_transforms(fft.create(length), x, spectrum, other, inverted)
        assert np.abs(spectrum[:bins] - np.fft.rfft(x.astype(float))).max() < 2e-6 * length**0.5, length
        assert not spectrum[bins:].any()
        assert np.abs(inverted - length * np.fft.irfft(other.astype(complex))).max() < 4e-6 * length**0.5


@pytest.mark.parametrize("rate", [8000, 8123, 11025, 22050, 44100, 88200, 96000])
def test_a_hop_is_the_longest_fast_length_that_fits(rate):
    assert framing.create(rate).hop == prev_fast_len(rate * 3 // 400, real=True)


@numba.njit
def through_bank(bank, samples, spectrum, finished):
    filter_bank.analyse(bank, samples, spectrum)
    filter_bank.synthesise(bank, spectrum, finished)


@pytest.mark.parametrize("low_latency", [False, True])
def test_filter_bank_is_a_windowed_fft_that_gives_its_input_back(low_latency):
    hop, x = 120, np.random.default_rng(0).standard_normal(3600, np.float32)
    bank, spectrum, out = filter_bank.create(hop, low_latency), spectra(256), zeros(len(x))
    for end in range(4 * hop, len(x) + 1, hop):
        start = end - len(bank.synthesis_window)
        through_bank(bank, x[end - 4 * hop : end], spectrum, out[start : start + hop])
    assert spectrum[:241] == pytest.approx(np.fft.rfft(x[-4 * hop :] * bank.analysis_window), abs=1e-6)
    assert out[600:3000] == pytest.approx(x[600:3000], abs=1e-5)


@numba.njit
def write_and_read(line, block, kernels, delay, step, out):
    delay_line.write(line, block)
    delay_line.resample(line, 0, kernels, 16, delay, step, out)


def test_delay_line_high_passes_and_reads_between_samples():
    tones_hz, time = np.array([60, 1000, 5500]), np.arange(5000)
    line, out = delay_line.create(1, 2048, 960, 100 / 16000), zeros(480)
    x = np.sin(2 * np.pi * np.outer(time, tones_hz) / 16000).sum(axis=1).astype(np.float32)
    write_and_read(line, x[None], delay_line.sinc_kernels(16, 1), 300.37, 1.0005, out)
    _, response = signal.freqz(*signal.butter(2, 100, "highpass", fs=16000), tones_hz, fs=16000)
    read_at = time[-1] - 300.37 - 1.0005 * np.arange(480)[::-1]
    assert out == pytest.approx(
        (np.exp(2j * np.pi * np.outer(read_at, tones_hz) / 16000) @ response).imag, abs=0.015
    )


def test_bands_cover_the_core_bins():
    per_bin, per_band = np.random.default_rng(0).random((2, framing.CORE_BINS), np.float32), zeros(2, 64)
    bands.average(per_bin, per_band)
    groups = np.split(per_bin, np.cumsum(bands.WIDTHS)[:-1], axis=1)
    assert pytest.approx(np.array([group.mean(axis=1) for group in groups]), abs=1e-6) == per_band.T


def test_wiener_gain():
    random, state = np.random.default_rng(0), wiener.create(framing.create(16000))
    update, last_power = numba.njit(lambda state, e, left: wiener.update(state, 0, e, left, 0.5, False)), 0
    left = residual.create(framing.create(16000))
    for _ in range(10):
        e = random.standard_normal(2 * len(state.gains), np.float32).view(np.complex64)
        r = left.echo_power[:] = random.random(len(e), np.float32) / 8
        update(state, e, left)
        voice = 0.92 * last_power + 0.08 * np.maximum(abs(e) ** 2 - 4 * r, 0)
        gain = voice / (voice + 4 * r)
        last_power = abs(gain * e) ** 2
        assert state.gains == pytest.approx(gain, abs=1e-4)


@numba.njit
def run_network(state, seen, parity):
    network.run(state, seen, parity)


@pytest.mark.parametrize(("size", "passed"), [("small", 4), ("large", 8)])
def test_network(size, passed):
    random, state, seen = np.random.default_rng(0), network.create(size), features.create()
    file = {name: array.astype(float) for name, array in np.load(network.weights_file(size)).items()}

    def shared(name, x, copy=0):
        return file[f"{name}.weights"][copy] @ x + file[f"{name}.bias"][copy]

    def dense(name, *parts):
        return (np.concatenate(parts) @ file[f"{name}.weights"] + file[f"{name}.bias"]).ravel()

    memories = 2 * [(*np.zeros((2, file["mix.bias"].size)), np.zeros(len(file["spreads"])))]
    for frame in range(30):
        h, c, traces = memories[frame % 2]
        seen.per_band[:] = random.normal(0, 0.5, seen.per_band.shape)
        seen.per_frame[:] = random.normal(0, 0.5, seen.per_frame.shape)
        run_network(state, seen, frame % 2)

        encoded = np.maximum(shared("encode", seen.per_band), 0)
        mixed = np.maximum(dense("mix", shared("squeeze", encoded).ravel(), seen.per_frame), 0)
        i, f, g, o = np.split(dense("lstm", mixed, h), 4)
        c = np.clip(special.expit(f) * c + special.expit(i) * np.tanh(g), -8, 8)
        h = special.expit(o) * np.tanh(c)
        context = dense("context", mixed, h).reshape(-1, bands.BANDS)
        hidden, new_traces = np.maximum(shared("decode", np.vstack([encoded, context, seen.per_band])), 0), []
        for block, spreads in enumerate(file["spreads"]):
            keep, value = np.split(shared("trace", hidden, block), 2)
            new_traces.append(special.expit(keep) * traces[block] + special.expit(-keep) * value)
            inputs = np.vstack([new_traces[-1], *(hidden[-passed:] @ spreads), hidden])
            hidden = np.maximum(shared("refine", inputs, block), 0)
        memories[frame % 2] = h, c, new_traces
        logits = shared("answer", hidden)
        assert state.logits == pytest.approx(logits, abs=0.1, rel=0.02)
        assert state.probabilities == pytest.approx(
            special.expit(logits[2:].mean(1) + context[-1, :3]), abs=0.02
        )


def test_all_weights_are_under_five_megabytes():
    assert sum(network.weights_file(size).stat().st_size for size in ("small", "large")) < 5_000_000
