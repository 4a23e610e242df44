"""The doctor's figures and advice, for rooms whose truth is known."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soxr

from echocanceller import cancel, load_config
from echocanceller.audio.device import Device
from echocanceller.cli.doctor import _save
from echocanceller.doctor.advice import diagnose, filter_finding, matching_settings
from echocanceller.doctor.analysis import Measurement, analyse
from echocanceller.doctor.filter_trial import try_filters
from echocanceller.doctor.recording import SweepRecording
from echocanceller.doctor.sweep import LEVEL_DBFS, probe
from echocanceller.simulation.rooms import convolve, room_response
from tests.engine.calls import FILTER_ALONE, ratio_db, speech

RATE = 16000
PLAYED = probe(RATE)
MIC = Device(0, "Microphone", "input", "test", 1, RATE, True, 0)
SPEAKER = Device(1, "Speakers", "output", "test", 2, RATE, True, 1)


def heard(sound=PLAYED, noise_dbfs=-70, **room):
    noise = np.random.default_rng(0).normal(0, 10 ** (noise_dbfs / 20), len(sound))
    return convolve(sound, room_response(RATE, **room)) + noise


def findings(mic, speaker=SPEAKER, platform="linux"):
    return {each.topic: each for each in diagnose(analyse(mic, PLAYED, RATE), MIC, speaker, False, platform)}


@pytest.mark.parametrize(
    ("delay_ms", "rt60_s", "gain_db", "drift_ppm"), [(40, 0.25, -6, 0), (800, 0.7, -20, 120)]
)
def test_measures_a_known_room(delay_ms, rt60_s, gain_db, drift_ppm):
    sound = soxr.resample(PLAYED, RATE, RATE * (1 + drift_ppm / 1e6))[: len(PLAYED)]
    found = analyse(heard(sound, delay_ms=delay_ms, rt60_s=rt60_s, gain_db=gain_db), PLAYED, RATE)
    assert found.delay_ms == pytest.approx(delay_ms, abs=1)
    assert found.drift_ppm == pytest.approx(drift_ppm, abs=5)
    assert found.rt60_s == pytest.approx(rt60_s, rel=0.2)
    assert found.echo_db == pytest.approx(gain_db, abs=2)
    assert found.noise_dbfs == pytest.approx(-70, abs=1)
    assert found.distortion_percent < 1
    config = load_config(None, matching_settings(found))
    assert config.delay.max_ms > delay_ms
    assert 0.4 < config.filter.tail_ms / (1000 * rt60_s) < 0.8


def test_a_good_setup_has_no_fault():
    assert all(finding.ok for finding in findings(heard()).values())


def test_measures_distortion():
    # x + a x² on a tone of amplitude A gives a second harmonic of a A / 2.
    bent = PLAYED + 2 * 0.1 / 10 ** (LEVEL_DBFS / 20) * PLAYED**2
    assert analyse(heard(bent), PLAYED, RATE).distortion_percent == pytest.approx(10, abs=2)
    assert not findings(heard(bent))["Distortion"].ok


def test_notices_clipping_and_noise():
    assert not findings(heard(gain_db=20).clip(-1, 1))["Clipping"].ok
    assert not findings(heard(noise_dbfs=-40))["Noise floor"].ok


def test_tells_a_muted_speaker_from_headphones():
    nothing = heard(0 * PLAYED)
    assert "are muted. Turn" in findings(nothing, replace(SPEAKER, muted=True))["Echo level"].advice
    assert not findings(nothing)["Echo level"].ok
    for found in (findings(nothing, replace(SPEAKER, name="USB Headset")), findings(heard(gain_db=-52))):
        assert found["Echo level"].ok
        assert "headphones" in found["Echo level"].advice


def test_zeros_on_macos_and_windows_mean_a_missing_permission():
    assert "Privacy & Security" in findings(0 * PLAYED, platform="darwin")["Microphone"].advice
    assert "Let desktop apps" in findings(0 * PLAYED, platform="win32")["Microphone"].advice
    assert "permission" not in findings(0 * PLAYED)["Microphone"].advice


@pytest.mark.slow
def test_the_filters_figures_are_what_they_remove_in_the_real_room():
    room = {"rt60_s": 0.9, "direct_to_reverberant_db": 0}
    found, far = analyse(heard(**room), PLAYED, RATE), speech("far", 14)
    removed, mic = try_filters(found.response, RATE, found.noise_dbfs), heard(far, **room)
    for name, figures in removed.items():
        out = cancel(mic, far, RATE, load_config(name, FILTER_ALONE))
        assert figures.alone_db == pytest.approx(ratio_db(mic, out, 10), abs=3)
        assert f"{name}: {figures.alone_db:.0f} dB" in filter_finding(removed, found).advice
    assert load_config(None, matching_settings(found)).filter.tail_fits_room


@pytest.fixture
def doctor(cli, monkeypatch):
    """Runs the command on stand-in devices, whose microphone gives `sound`."""

    def run(sound, *options, mic=MIC, speaker=SPEAKER, status=0):
        devices = {"mic": mic, "speaker": speaker}
        route = SimpleNamespace(**devices, devices=devices, buffer_ms=15, mic_channels=())
        recorded = SweepRecording(sound.reshape(len(sound), -1), PLAYED, False, False, 15)
        monkeypatch.setattr("echocanceller.audio.routing.planning.plan_route", lambda request: route)
        monkeypatch.setattr("echocanceller.doctor.recording.record_probe", lambda route, rate: recorded)
        return cli("doctor", *options, status=status)

    return run


def test_a_test_that_was_not_heard_fails(doctor):
    hiss = heard(0 * PLAYED)
    assert "only zeros" in doctor(0 * PLAYED, status=1).stdout
    assert "It is muted" in doctor(hiss, mic=replace(MIC, muted=True), status=1).stdout
    assert "are muted" in doctor(hiss, speaker=replace(SPEAKER, muted=True), status=1).stdout
    assert doctor(hiss, "--json", status=1).summary["echo_db"] is None
    assert "All is well" in doctor(hiss, speaker=replace(SPEAKER, name="USB Headset")).stdout


def test_each_channel_is_judged_and_the_figures_are_a_good_ones(doctor):
    good, other = heard(), heard(seed=1)
    channels = [heard(0 * PLAYED, -90), good, good, other, heard(noise_dbfs=-35), other / 20, 0 * good]
    summary = doctor(np.transpose(channels), "--json").summary
    assert summary["microphones"] == ["dead", "in-use", "copy", "in-use", "noisy", "faint", "dead"]
    assert summary["delay_ms"] == pytest.approx(40, abs=1)
    assert "! Channels       channel 1 in use; 2 is dead" in doctor(np.c_[good, 0 * good]).stdout
    assert "All is well." in doctor(np.c_[good, good]).stdout


def test_the_next_command_keeps_the_devices_and_the_saved_config(doctor):
    printed = doctor(heard(), "--input-device", "USB mic", "--save-config", "room.yaml").stdout
    assert "All is well." in printed
    assert printed.endswith("echocanceller live --input-device 'USB mic' --config room.yaml\n")


@pytest.mark.parametrize("clipped_samples", [0, 100])
def test_a_saved_config_says_so_if_the_defaults_suit(capsys, clipped_samples):
    _save(Measurement(-70, -10, clipped_samples, 40, response=np.zeros(9)), RATE, Path("room.yaml"), None)
    for text in (capsys.readouterr().err, Path("room.yaml").read_text()):
        assert ("The defaults suit" in text) == (not clipped_samples)
    assert (load_config("room.yaml") == load_config()) == (not clipped_samples)
