"""Changing a running canceller: no click, no burst of echo, no compiling."""

import numpy as np
import pytest

from echocanceller import EchoCanceller, InputError, load_config
from echocanceller.config.loading import presets
from echocanceller.config.watching import ConfigWatch
from echocanceller.engine.pipeline import process_chunk
from echocanceller.live.bypass import Bypass
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech
from tests.listening import level_db

RATE = 16000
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


@pytest.mark.parametrize("change", CHANGES, ids=str)
@pytest.mark.parametrize("back", [False, True])
def test_a_change_makes_no_click(change, back):
    tone = 0.1 * np.sin(2 * np.pi * 313 * np.arange(RATE) / RATE)
    first, second = [load_config(), load_config(None, change)][:: -1 if back else 1]
    canceller, cut = EchoCanceller(RATE, first), RATE // 2 + 37
    start = canceller.process(tone[:cut])
    canceller.reconfigure(second)
    out = np.concatenate([start, canceller.process(tone[cut:])])
    assert level_db(out[-1600:]) > level_db(tone) - 6
    assert sharpest_bend(out[RATE // 4 :]) < 2 * sharpest_bend(tone)


def test_no_setting_compiles_the_engine_again():
    canceller = EchoCanceller(RATE)
    for config in [*map(load_config, presets()), *(load_config(load_config(), change) for change in CHANGES)]:
        canceller.reconfigure(config)
        canceller.process(np.zeros(1))
    assert len(process_chunk.signatures) == 1


def test_bypass_fades_to_the_microphone_at_the_same_latency():
    mic = np.sin(2 * np.pi * 313 * np.arange(4800) / RATE).astype(np.float32)
    bypass, silence = Bypass(RATE), np.zeros(160, np.float32)
    out = np.concatenate([bypass.mix(mic[n * 160 :][:160], silence, 500, 10 <= n < 20) for n in range(30)])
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
