"""A call through stalls, dropouts and changes of device, on a simulated clock."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile

from echocanceller import Config
from echocanceller.recording.recorder import Recorder
from echocanceller.simulation.speech import load_speech
from tests.listening import find_voice, level_db
from tests.live.simulated import CABLE, CALL, FAR_END, MIC, PLAYING, RATE, SPARE_MIC, SPEAKER, Desk

STEADY = np.full(20 * RATE, 0.1, np.float32)


@pytest.fixture
def call(monkeypatch):
    return Desk(monkeypatch, CALL)


@pytest.fixture
def learned_call(call):
    """The far end speaks, and the filter has learned the room."""
    call.sound("reference", load_speech("far", RATE, 30))
    call.run(3)
    assert call.runner.canceller.stats.filter_erle_db > 20
    return call


def test_an_array_is_used_whole_and_its_recording_replays_to_the_same_output(monkeypatch, cli, tmp_path):
    recorder = Recorder(tmp_path / "call", RATE, 1, Config())
    desk = Desk(monkeypatch, replace(CALL, mic=replace(MIC, channels=4)), recorder=recorder)
    desk.sound("reference", load_speech("far", RATE, 4))
    desk.run(4)
    recorder.close(awaits_tail=False)
    assert [each.use for each in desk.runner.canceller.stats.microphones] == ["in-use"] * 4
    desk.plug(SPARE_MIC, SPEAKER, FAR_END, CABLE)
    desk.run(1)
    assert len(desk.runner.canceller.stats.microphones) == 1
    cli("replay", tmp_path / "call", "-o", tmp_path / "again.wav")
    mic, out, again = (
        soundfile.read(tmp_path / name)[0] for name in ("call/mic.wav", "call/out.wav", "again.wav")
    )
    assert mic.shape[1] == 4 and level_db(mic[RATE:, 0]) - level_db(out[RATE:]) > 30
    assert np.array_equal(out[:-RATE], again[:-RATE])


def test_playback_has_no_gap_while_the_microphone_is_closed_opened_replaced_and_lost(call):
    call.sound("reference", STEADY)
    call.run(0.2)
    start_s, others = call.time_s, (SPEAKER, FAR_END, CABLE)
    for is_listened_to, mics, expected in [
        (False, [MIC, SPARE_MIC], None),
        (True, [MIC, SPARE_MIC], MIC),
        (True, [SPARE_MIC], SPARE_MIC),
        (True, [], None),
        (True, [MIC, SPARE_MIC], MIC),
        (False, [MIC, SPARE_MIC], None),
    ]:
        call.devices.server.is_listened_to = is_listened_to
        call.plug(*mics, *others)
        call.run(0.5)
        assert call.driver.devices.get("mic") == expected
        assert call.runner.has_mic == bool(expected)
        assert call.devices.problem == (None if mics else '"spare" is unplugged.')
    assert call.heard("speaker", start_s).min() > 0.099


def test_the_audio_goes_on_without_python(monkeypatch):
    desk = Desk(monkeypatch, PLAYING)
    desk.to_play.put(STEADY[:, None], RATE)
    desk.run(0.2)
    start_s, frames = desk.time_s, len(desk.heard("voice"))
    desk.run(0.35, has_python=False)
    desk.run(0.2)
    assert desk.heard("speaker", start_s).min() > 0.099
    assert len(desk.heard("voice")) - frames == 0.55 * RATE // 1
    assert desk.runner.dropouts == 0


def test_a_voice_comes_through_double_talk_and_the_echo_does_not(learned_call):
    call, voice, start_s = learned_call, load_speech("near", RATE, 3), learned_call.time_s
    assert level_db(call.heard("send", start_s - 2)) < level_db(call.heard("mic", start_s - 2)) - 25
    call.sound("air", voice)
    call.run(3.2)
    delay_s, likeness, gain_db = find_voice(call.heard("send", start_s), voice, RATE)
    assert likeness > 0.93 and abs(gain_db) < 2
    assert delay_s < 0.07


@pytest.mark.parametrize("stall_s", [0.03, 0.25, 0.7, 10])
def test_a_dropout_or_a_suspend_is_counted_and_lets_no_echo_through(learned_call, stall_s):
    call = learned_call
    call.suspend(stall_s)
    start_s = call.time_s
    call.run(3)
    loudest_db = max(map(level_db, np.array_split(call.heard("send", start_s), 30)))
    assert loudest_db < level_db(call.heard("mic", start_s)) - 25
    assert call.runner.canceller.stats.filter_erle_db >= 15
    assert call.runner.dropouts == 1
    assert call.heard("send", call.time_s - 0.5).all()  # The mute has ended.


def test_the_voice_goes_on_while_the_speakers_stall_and_they_are_not_reopened(call):
    call.stalled = {"speaker"}
    call.run(1.5)
    assert call.devices.problem == '"speaker" is not responding.'
    start_s = call.time_s
    call.run(5)
    assert call.heard("send", start_s).all()
    call.stalled = set()
    call.sound("reference", STEADY)
    call.run(0.7)
    assert (call.devices.problem, call.driver.opened.count("speaker")) == (None, 1)
    assert call.heard("speaker", call.time_s - 0.2).min() > 0.099


@pytest.mark.parametrize(("route", "role"), [(CALL, "mic"), (CALL, "reference"), (PLAYING, "speaker")])
def test_any_other_stalled_device_is_named_and_reopened_until_it_works(monkeypatch, route, role):
    desk, name = Desk(monkeypatch, route), route.devices[role].name
    desk.stalled = {role}
    desk.run(1.2)
    for _ in range(10):
        assert desk.devices.problem == f'"{name}" is not responding.'
        desk.run(0.6)
    assert desk.driver.opened.count(name) == 3
    desk.stalled, frames = set(), len(desk.heard("voice"))
    desk.run(1)
    assert (desk.devices.problem, desk.devices.reconnections) == (None, 1)
    assert len(desk.heard("voice")) > frames


def test_speakers_that_will_not_open_are_tried_again_while_the_voice_goes_on(call):
    call.driver.refused = {"speaker"}
    call.plug(MIC, replace(SPEAKER, server_index="plugged in anew"), FAR_END, CABLE)
    call.run(1.4)
    assert call.devices.problem == 'Cannot open "speaker".'
    assert call.heard("send", call.time_s - 1).all()
    call.driver.refused = set()
    call.run(1)
    assert (call.devices.problem, call.driver.devices["speaker"].name) == (None, "speaker")
