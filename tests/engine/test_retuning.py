"""Changing a running canceller: no click, no burst of echo, no compiling."""

import numba
import numpy as np
import pytest
from scipy import signal

from echocanceller import Config, EchoCanceller, InputError, load_config
from echocanceller.audio.graph.bypass import apply_bypass, create_bypass
from echocanceller.config.loading import presets
from echocanceller.config.schema import SETTINGS
from echocanceller.config.watching import ConfigWatch
from echocanceller.engine.pipeline import process_chunk
from echocanceller.engine.state import create_state
from echocanceller.jit.kernel import entry_point
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech
from tests.engine.calls import echo, noise, speech
from tests.listening import level_db

RATE = 16000
# 50 dB under the near tone.
CLICK_DBFS = -70
DEFAULT_STATE_TYPE = numba.typeof(create_state(RATE, Config(), 1))
CHANGES = [
    {"suppressor.enabled": False},
    {"suppressor.strength": 2},
    {"filter.algorithm": "fast-hinf"},
    {"filter.algorithm": "nlms"},
    {"filter.algorithm": "affine-projection"},
    {"filter.subband.rule": "nlms"},
    {"filter.tail_ms": 320},
    {"filter.tail_ms": 128},
    {"delay.max_ms": 500},
    {"high_pass.cutoff_hz": 60},
    {"filter_bank.low_latency": True},
]


def sharpest_bend(samples):
    return np.abs(np.diff(samples, 2)).max()


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("change", CHANGES, ids=str)
def test_the_echo_stays_away_through_a_change(change, channels):
    far = load_speech("far", RATE, 8)
    mic = convolve(far, room_response(RATE, rt60_s=0.15)) + np.random.default_rng(0).normal(0, 1e-4, len(far))
    reference = np.stack([far] * channels, axis=1)
    # Another filter has to learn for itself, while the suppressor covers for it.
    before = load_config(
        None, {"suppressor.enabled": bool({"filter.algorithm", "filter.subband.rule"} & {*change})}
    )
    canceller = EchoCanceller(RATE, before, reference_channels=channels)
    cut, end = 7 * RATE, 7 * RATE + RATE // 2
    canceller.process(mic[:cut], reference[:cut])
    canceller.reconfigure(load_config(before, change))
    erle_db = level_db(mic[cut:end]) - level_db(canceller.process(mic[cut:end], reference[cut:end]))
    assert erle_db > 20


@pytest.fixture(scope="module")
def low_call():
    """An echo throughout and a near tone from 2 s, all below 2 kHz: whatever is heard above is a click."""
    far = signal.sosfilt(signal.butter(12, 2000, fs=RATE, output="sos"), noise(3 * RATE, -20))
    time_s = np.arange(len(far)) / RATE
    tone = 0.1 * np.sin(2 * np.pi * 313 * time_s) * np.clip((time_s - 2) / 0.1, 0, 1)
    return convolve(far, room_response(RATE, rt60_s=0.15)) + tone + noise(len(far), -100, seed=1), far


def through_a_change(call, config, change):
    """The output, and the peak in dBFS of what it holds above 5 kHz from the change on."""
    (mic, far), canceller, cut = call, EchoCanceller(RATE, config), 5 * RATE // 2 + 37
    start = canceller.process(mic[:cut], far[:cut])
    assert canceller.stats.delay_ms == pytest.approx(40, abs=2)
    change(canceller)
    out = np.concatenate([start, canceller.process(mic[cut:], far[cut:])])
    highs = signal.sosfilt(signal.butter(8, 5000, "highpass", fs=RATE, output="sos"), out)
    return out, 20 * np.log10(np.abs(highs[cut:]).max())


@pytest.mark.parametrize("change", CHANGES, ids=str)
@pytest.mark.parametrize("back", [False, True])
@pytest.mark.parametrize("suppress", [False, True])
def test_a_change_makes_no_click_while_an_echo_is_cancelled(low_call, change, back, suppress):
    base = load_config(None, {"suppressor.enabled": suppress})
    first, second = [base, load_config(base, change)][:: -1 if back else 1]
    out, click_dbfs = through_a_change(low_call, first, lambda canceller: canceller.reconfigure(second))
    assert click_dbfs < CLICK_DBFS
    if not suppress:
        assert level_db(out[-1600:]) == pytest.approx(-23, abs=1), "the tone is lost"


def test_starting_afresh_does_click(low_call):
    config = load_config(None, {"suppressor.enabled": False})
    assert through_a_change(low_call, config, EchoCanceller.reset)[1] > CLICK_DBFS + 30


def other_values(setting):
    """Each choice, or a number's limits. Whole ones are ints, as a program would give them."""
    if setting.choices or setting.kind is bool:
        return setting.choices or (False, True)
    limits = [getattr(limit, name, None) for limit in setting.field.metadata for name in ("ge", "le")]
    return [int(limit) if limit % 1 == 0 else limit for limit in limits if limit is not None]


def test_no_setting_compiles_the_engine_again():
    """A handle hides the state's type from `process_chunk`, so that type is compared here."""
    configs = [*map(load_config, presets())]
    configs += [load_config(None, {key: value}) for key in SETTINGS for value in other_values(SETTINGS[key])]
    canceller = EchoCanceller(RATE)
    for config in configs:
        assert numba.typeof(create_state(RATE, config, 1)) == DEFAULT_STATE_TYPE, config
        canceller.reconfigure(config)
        canceller.process(noise(RATE // 100), noise(RATE // 100))
    assert len(process_chunk.signatures) == 1


def test_a_setting_of_another_type_would_be_noticed():
    unchecked = Config().suppressor.model_copy(update={"strength": 1})
    config = Config().model_copy(update={"suppressor": unchecked})
    assert numba.typeof(create_state(RATE, config, 1)) != DEFAULT_STATE_TYPE


@pytest.mark.parametrize("rate", [RATE, 48000])
@pytest.mark.parametrize("is_queued", [False, True])
def test_the_layout_of_an_array_changes_nothing(rate, is_queued):
    """The kernels would read any array as contiguous float32."""

    def cleaned(lay_out):
        canceller, far = EchoCanceller(RATE, reference_rate=rate), speech("far", 1, rate)
        mic = lay_out(echo(speech("far", 1)))
        if is_queued:
            canceller.queue_reference(lay_out(far))
        return canceller.process(mic, None if is_queued else lay_out(far))

    layouts = (
        lambda x: np.frombuffer(x.tobytes(), np.float32),
        lambda x: np.frombuffer(b"." + x.tobytes(), np.float32, offset=1),
        lambda x: x.repeat(2)[::2],
        lambda x: x[::-1].copy()[::-1],
        lambda x: x.astype(">f4"),
        lambda x: x.astype(float),
    )
    for lay_out in layouts:
        assert np.array_equal(cleaned(lay_out), cleaned(np.copy))


def test_bypass_fades_to_the_microphone_at_the_same_latency():
    mic = np.sin(2 * np.pi * 313 * np.arange(4800) / RATE).astype(np.float32)
    bypass, out, apply = create_bypass(RATE, 160), np.zeros_like(mic), entry_point(apply_bypass)
    for n, (raw, voice) in enumerate(zip(mic.reshape(30, -1, 1), out.reshape(30, -1), strict=True)):
        bypass.now["wanted"] = 10 <= n < 20
        apply(bypass, raw, voice, 500)
    assert not out[:1600].any() and not out[3600:].any()
    assert np.allclose(out[2000:3200], mic[1500:2700], atol=1e-6)
    assert sharpest_bend(out) < 1.5 * sharpest_bend(mic)


def test_a_save_is_reported_once_and_a_bad_one_is_not_remembered(tmp_path):
    path = tmp_path / "room.yaml"
    path.write_text("filter: {tail_ms: 256}")
    watch = ConfigWatch(path)

    def save(text):
        path.write_text(text)
        assert watch.poll() is None  # The editor may still be writing.
        return watch.poll()

    with pytest.raises(InputError, match="tail_ms"):
        save("filter: {tail_ms: -1}")
    assert watch.poll() is None
    assert save("filter: {tail_ms: 256}\nsuppressor: {strength: 2}") == {"suppressor.strength": 2}
    assert watch.poll() is None


def test_a_saved_starting_tail_stays_fitted(tmp_path):
    (path := tmp_path / "mine.yaml").write_text("filter: {tail_ms: 200, auto_tail: true}")
    watch = ConfigWatch(path)
    path.write_text("filter: {tail_ms: 320.5, auto_tail: true}")
    changes = watch.poll() or watch.poll()
    assert load_config(Config(), changes).filter.tail_fits_room and changes["filter.tail_ms"] == 320.5
