"""An echo is told from the user's own voice in the reference."""

import logging
import re

import numpy as np
import pytest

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
