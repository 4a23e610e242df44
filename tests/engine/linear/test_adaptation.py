"""The double-talk controls: the classical ones against their textbook forms, and all of them in a call."""

import numba
import numpy as np
import pytest
from scipy import signal

from echocanceller import EchoCanceller, load_config
from echocanceller.config.settings import DoubleTalkSettings
from echocanceller.engine.linear import adaptation
from echocanceller.jit.kernel import spectra
from tests.engine.calls import FILTER_ALONE, FILTERS, RATE, clean, echo, noise, only, ratio_db, speech, watch

TAPS, HOP = 48, 20
SAMPLE_FILTERS = ["nlms", "affine-projection", "fast-hinf"]


@numba.njit
def is_held(state, mic_hop, reference, mic, kalman_error):
    adaptation.detect(state, mic_hop, reference, TAPS, mic, kalman_error, False)
    return adaptation.step_fraction(state, 0.0) == 0


def input_vectors(x):
    return np.lib.stride_tricks.sliding_window_view(np.pad(x, (TAPS - 1, 0)), TAPS)[:, ::-1]


@pytest.mark.parametrize("threshold", [0.5, 0.7])
def test_geigel_is_the_textbook_detector_with_a_hangover(threshold):
    x = noise(400 * HOP, 0, 1) * np.repeat(np.random.default_rng(2).uniform(0.3, 1, 40), 10 * HOP).astype("f")
    y, unused = noise(len(x), -9, 3), spectra(256)
    detected = (abs(y) > threshold * abs(input_vectors(x)).max(axis=1)).reshape(-1, HOP).any(axis=1)
    expected = np.convolve(detected, np.ones(5))[: len(detected)] > 0  # Its own hop, and four more.

    state = adaptation.create(DoubleTalkSettings(control="geigel", geigel_threshold=threshold))
    newest_first = np.pad(x[::-1], (0, TAPS))
    held = [
        is_held(state, y[end - HOP : end], newest_first[len(x) - end :], unused, unused)
        for end in range(HOP, len(x) + 1, HOP)
    ]
    assert held == expected.tolist()
    assert 0.1 < np.mean(held) < 0.9


@pytest.mark.parametrize("near_db", [-30, -6, 0, 6])
def test_cross_correlation_is_the_textbook_statistic(near_db):
    """ξ² = rᵀR⁻¹r / E[y²], from the sample covariances."""
    x = signal.lfilter([0.6], [1, -0.8], noise(100 * 480, 0, 1))
    vectors = input_vectors(x)
    heard = vectors @ (noise(TAPS, 0, 2) * 0.9 ** np.arange(TAPS))
    y = heard / heard.std() + noise(len(x), near_db, 3)
    r = vectors.T @ y
    wiener = np.linalg.solve(vectors.T @ vectors, r)
    xi = np.sqrt(r @ wiener / (y @ y))

    frames = [np.fft.rfft(v.reshape(-1, 480)).astype(np.complex64) for v in (y, y - vectors @ wiener)]
    for threshold, expected in ((xi - 0.1, False), (min(xi + 0.03, 0.99999), True)):
        settings = DoubleTalkSettings(control="cross-correlation", correlation_threshold=threshold)
        state, unused, held, squares = adaptation.create(settings), noise(HOP), [], []
        for mic, error in zip(*frames, strict=True):
            held.append(is_held(state, unused, unused, mic, error))
            squares.append(state.now["mic_echo_product"][0] / state.now["mic_power"][0])
        assert np.sqrt(np.mean(squares)) == pytest.approx(xi, abs=0.01)
        assert np.mean(np.equal(held, expected)) > 0.9


def double_talk(seconds=10, voice_from_s=6, voice_db=0, gain_db=-6):
    """The reference, its echo, and a near voice that lasts until a second before the end."""
    far = speech("far", seconds)
    near = only(speech("near", seconds), voice_from_s, seconds - 1) * 10 ** (voice_db / 20)
    return far, echo(far, gain_db=gain_db), near


def echo_removed_db(far, heard, near, *settings, from_s=6):
    """Under the voice and just after it. What the filter does to the voice counts as echo left."""
    unfiltered = FILTER_ALONE | {"high_pass.cutoff_hz": 0}
    return ratio_db(heard, clean(heard + near, far, unfiltered, *settings) - near, from_s)


@pytest.mark.parametrize("voice_db", [-15, 0, 10])
@pytest.mark.parametrize("name", SAMPLE_FILTERS)
def test_each_filter_holds_under_a_voice_of_any_level(name, voice_db):
    assert echo_removed_db(*double_talk(voice_db=voice_db), FILTERS[name]) > 17


@pytest.mark.parametrize("name", SAMPLE_FILTERS)
def test_a_voice_from_the_start_does_not_spoil_the_filter(name):
    assert echo_removed_db(*double_talk(voice_from_s=0), FILTERS[name]) > 6


@pytest.mark.parametrize("name", ["nlms", "subband-nlms"])
def test_nlms_diverges_with_no_control_and_each_control_helps(name):
    """The echo is 15 dB under the reference, and Geigel's threshold 3 dB above that."""
    call, settings = double_talk(gain_db=-15), FILTERS[name] | {"double_talk.geigel_threshold": 0.25}
    step, correlation, geigel, off = (
        echo_removed_db(*call, settings, {"double_talk.control": control})
        for control in ("step", "cross-correlation", "geigel", "off")
    )
    assert off < 1
    assert step > 18
    assert min(correlation, geigel) > off + 6


@pytest.mark.parametrize("settings", FILTERS.values(), ids=FILTERS)
def test_adaptation_falls_under_a_voice_and_is_0_in_silence(settings):
    far, heard, near = double_talk(6, 3, gain_db=-15)
    far, mic = (np.pad(x, (0, RATE)) for x in (far, heard + near))
    steps = np.array([stats.adaptation for stats in watch(mic, far, load_config(None, settings))])
    assert steps[100:300].mean() > 0.4
    assert steps[320:500].mean() < steps[100:300].mean() / 2
    assert steps[-1] == 0
    assert 0 <= steps.min() <= steps.max() <= 1


@pytest.mark.parametrize(
    ("control", "key", "strict", "lax"),
    [
        ("step", "step_threshold_db", -10, 10),
        ("step", "threshold", 0.01, 0.9999),
        ("geigel", "geigel_threshold", 0.2, 2),
        ("cross-correlation", "correlation_threshold", 0.99, 0.3),
    ],
)
def test_each_threshold_moves_the_adaptation(control, key, strict, lax):
    far, heard, near = double_talk(4, 1)
    configs = [
        load_config("nlms", {"double_talk": {"control": control, key: value}}) for value in (strict, lax)
    ]
    less, more = (np.mean([stats.adaptation for stats in watch(heard + near, far, c)]) for c in configs)
    assert less < more - 0.03


def test_the_kalman_filter_ignores_the_control():
    far, heard, near = double_talk(3, 1)
    outs = [clean(heard + near, far, {"double_talk.control": each}) for each in ("step", "geigel", "off")]
    assert np.array_equal(outs[0], outs[1])
    assert np.array_equal(outs[0], outs[2])


@pytest.mark.parametrize("control", ["step", "off"])
@pytest.mark.parametrize("name", SAMPLE_FILTERS)
def test_a_predictable_near_sound_does_not_count_as_echo_removed(name, control):
    """Narrow-band noise 10 dB under the echo, so no canceller of echo can truly remove more than 10.4 dB."""
    far = speech("far", 8)
    heard = echo(far)
    drone = signal.sosfilt(signal.butter(2, (180, 260), "band", fs=RATE, output="sos"), noise(len(far)))
    drone = (drone * heard.std() / drone.std() / np.sqrt(10)).astype(np.float32)
    config = load_config(name, FILTER_ALONE | {"double_talk.control": control})
    canceller = EchoCanceller(RATE, config)
    out = canceller.process(heard + drone, far)
    assert ratio_db(out, drone, 3) > -0.3
    assert canceller.stats.mean_filter_erle_db < 11.5


def test_yaml_reads_off_as_the_word(tmp_path):
    """YAML 1.1 reads it as false."""
    path = tmp_path / "off.yaml"
    path.write_text("double_talk:\n  control: off\n")
    assert load_config(path).double_talk.control == "off"
