"""An echo is told from the user's own voice in the reference."""

import logging
import re

import numpy as np
import pytest
import soundfile

from echocanceller import cancel
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech
from tests.engine.calls import ratio_db, voice_db
from tests.offline.takes import (
    FAR,
    NEAR,
    RATE,
    aligned,
    later,
    muted,
    noise,
    telephone,
)


def test_a_path_that_rings_before_its_peak_is_no_swap_if_the_microphone_has_a_voice_of_its_own():
    path = room_response(RATE, seed=3, delay_ms=0, rt60_s=0.15)[: RATE // 16][::-1]
    played = muted(FAR, (0, 3), (9, 3))
    result = aligned(0.3 * convolve(played, path.copy()) + NEAR - muted(NEAR, (0, 3), (9, 3)), played)
    assert result.timing.echo and (result.notes, result.warnings) == ([], [])


@pytest.mark.parametrize(
    "way_back",
    [
        "copy",
        "loud and slow",
        "telephone",
        "far room",
        "jitter",
        "over the far end",
        "alone",
        "louder",
        "recorded early",
    ],
)
def test_a_voice_that_is_sent_back_is_kept_whole(room, caplog, way_back):
    near, far = muted(NEAR, (10, 6)), muted(FAR, (0, 10))
    back = {
        "loud and slow": later(near, 1),
        "louder": 2 * later(near, 0.25),
        "telephone": telephone(later(near, 0.3)),
        "far room": room(later(near, 0.3)),
        "jitter": 0.3 * np.r_[later(near, 0.25)[: 5 * RATE], later(near, 0.31)[5 * RATE :]],
    }.get(way_back, 0.3 * later(near, 0.25))
    reference = back[: len(far)] + {"over the far end": FAR, "alone": 0}.get(way_back, far)
    out = cancel(near + noise(), reference[RATE // 2 * (way_back == "recorded early") :], RATE)
    assert voice_db(near, out) > 25
    assert "kept" in caplog.text


def test_a_long_headset_call_raises_no_alarm(caplog):
    near = load_speech("near", RATE, 45)
    cancel(near + noise(len(near)), 0.3 * later(near, 0.25), RATE)
    assert [record.name for record in caplog.records] == ["echocanceller"]


def test_with_loudspeakers_the_echo_is_removed_and_the_voice_sent_back_is_not(room):
    near = muted(NEAR, (10, 6))
    reference = muted(FAR, (0, 10)) + 0.3 * later(near, 0.25)[: len(near)]
    mic = near + room(reference)
    out = cancel(mic, reference, RATE)
    assert voice_db(near, out, 3, 10) > 12
    assert ratio_db(mic, out, 12) > 30


@pytest.mark.parametrize("late_s", [0.12, 0.3, 4])
@pytest.mark.parametrize("path", ["room", "dry", "muted for a while"])
def test_a_reference_that_is_really_late_is_lined_up(room, caplog, late_s, path):
    played = FAR[: 8 * RATE]
    mic = 0.4 * later(played, 0.06)[: len(played)] + noise(len(played)) if path == "dry" else room(played)
    mic = muted(mic, (2, 3)) + noise(len(mic)) if path == "muted for a while" else mic
    assert ratio_db(mic, cancel(mic, later(played, late_s), RATE), 6) > 30
    (record,) = caplog.records
    assert (record.name, record.levelno) == ("echocanceller", logging.WARNING)
    (shift_s,) = re.findall(r"[-+][\d.]+", record.message)
    assert float(shift_s) == pytest.approx(0.01 - late_s, abs=0.005) and "started after" in record.message


def full_mix(delay_ms, echo_db, mic_gain):
    """A streamer and the desktop take turns. Returns their mix, the real microphone, and the desktop."""
    voice, desktop = muted(NEAR, (0, 3), (7, 3), (13, 3)), muted(FAR, (3.5, 3), (10.5, 2))
    mic = voice + convolve(desktop, room_response(RATE, 4, delay_ms=delay_ms, gain_db=echo_db)) + noise()
    return mic_gain * mic + desktop, mic, desktop


@pytest.mark.parametrize(
    ("delay_ms", "echo_db", "mic_gain", "late_s"),
    [(60, -6, 1, 0), (200, -15, 0.3, 0), (100, -10, 1, 2.5), (25, -20, 2, 0)],
)
def test_a_full_mix_with_its_own_microphone_as_the_reference_keeps_the_voice(
    caplog, delay_ms, echo_db, mic_gain, late_s
):
    mix, mic, _ = full_mix(delay_ms, echo_db, mic_gain)
    out = cancel(later(mix, late_s), mic, RATE)[round(late_s * RATE) :]
    assert voice_db(mix, out, 4, 6) > 20
    assert "is a mix that holds the reference itself" in caplog.text


@pytest.mark.parametrize("late_s", [0, 2.5])
def test_a_full_mix_without_an_echo_cannot_show_which_part_is_the_voice_and_says_so(late_s):
    mix, mic, _ = full_mix(60, -120, 1)
    (warning,) = aligned(later(mix, late_s), mic).warnings
    assert "If the reference is really a microphone" in warning


def test_the_desktop_is_still_taken_out_of_a_full_mix():
    mix, _, desktop = full_mix(60, -10, 1)
    out, desktop_alone = cancel(mix, desktop, RATE), slice(14 * RATE, None)
    assert ratio_db(mix[desktop_alone], out[desktop_alone]) > 25 and voice_db(mix, out, 4, 6) > 10


@pytest.mark.parametrize("lead_ms", [0.5, 2, 2.8])
def test_a_hardware_loopback_channel_is_cancelled(cli, lead_ms):
    # A laptop's small loudspeaker rings, and the room adds so little that the gaps stay empty.
    ringing = np.random.default_rng(0).normal(0, 0.08, 160) * np.exp(-np.arange(160) / 60)
    path = later(np.r_[0.5, ringing], lead_ms / 1000)
    far = FAR[: 6 * RATE]
    soundfile.write("a.wav", np.c_[convolve(far, path) + noise(len(far), 1e-5), far], RATE, "FLOAT")
    assert cli("replay", "a.wav", "--json").summary["erle_db"] > 25
