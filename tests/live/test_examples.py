"""The examples that open sound devices, on a real sound server."""

import base64
import json
import queue
import re
import select
import threading

import numpy as np
import pytest
import soundfile
from websockets.sync.server import serve

from echocanceller.simulation.speech import load_speech
from tests.listening import level_db
from tests.live.sound_server import wait_for

pytestmark = pytest.mark.sound_server

API_RATE = 24000


def test_the_callback_removes_the_echo_and_saves_the_rest(server, example, ear, tmp_path):
    server.start_room()
    raw = ear("mic")
    script = example("callback.py", tmp_path / "clean.wav", "--seconds", 5, "--device", "pulse")
    assert script.communicate(timeout=300)[0].startswith(b"Removed")
    clean, rate = soundfile.read(tmp_path / "clean.wav")
    assert len(clean) > 4 * rate
    assert level_db(clean[-2 * rate :]) < level_db(raw()[-3 * 16000 :]) - 25


def test_the_assistant_ducks_answers_and_stops_for_a_voice_and_not_for_its_own_sound(
    server, example, ear, speech
):
    server.start_room()
    speakers = ear("speaker.monitor")
    with example("assistant.py").stdout as printed:

        def next_line(timeout_s):
            return printed.readline() if select.select([printed], [], [], timeout_s)[0] else b""

        def loudness_after_db(seconds):
            stop = len(speakers()) + seconds * 16000
            wait_for(lambda: len(speakers()) > stop, "more sound")
            return level_db(speakers()[-8000:])

        assert next_line(300).startswith(b"Playing music")
        assert next_line(4) == b""
        music_db = loudness_after_db(0)
        server.play("air", speech / "near.wav")
        assert next_line(20).startswith(b"Listening")
        assert loudness_after_db(0.8) == pytest.approx(music_db - 20, abs=3)
        assert next_line(20).startswith(b"Answer 1")
        assert next_line(3) == b""
        assert loudness_after_db(0) > music_db - 15
        server.play("air", speech / "near.wav")
        assert next_line(20).startswith(b"Listening")
        assert 3 < float(re.match(rb"Interrupted: you heard (.*) s of answer 1", next_line(1))[1]) < 7
        assert loudness_after_db(0.8) == pytest.approx(music_db - 20, abs=3)


class SpeechApi:
    """A stand-in for the realtime service, on loopback."""

    def __init__(self):
        self.clients, self.heard, self.events = queue.SimpleQueue(), [], queue.SimpleQueue()

    def serve(self, socket):
        self.clients.put(socket)
        for event in map(json.loads, socket):
            if event["type"] == "input_audio_buffer.append":
                self.heard.append(np.frombuffer(base64.b64decode(event["audio"]), "<i2") / 32768)
            else:
                self.events.put(event)

    def last_db(self, seconds):
        return level_db(np.concatenate(self.heard[-round(100 * seconds) :]))

    def send(self, kind, **fields):
        self.socket.send(json.dumps({"type": kind, **fields}))

    def answer(self, item, samples, is_whole=True):
        for chunk in np.array_split((samples * 32767).astype("<i2"), len(samples) // API_RATE + 2):
            self.send("response.output_audio.delta", item_id=item, delta=base64.b64encode(chunk).decode())
        if is_whole:
            self.send("response.output_audio.done", item_id=item)

    def barge_in(self, cuts):
        """The milliseconds at which that many items are then truncated."""
        self.send("input_audio_buffer.speech_started")
        events = [self.events.get(timeout=20) for _ in range(cuts)]
        assert {event["type"] for event in events} == {"conversation.item.truncate"}
        return {event["item_id"]: event["audio_end_ms"] for event in events}


@pytest.fixture
def api(example):
    """With examples/realtime.py connected to it."""
    api = SpeechApi()
    with serve(api.serve, "127.0.0.1", 0) as listener:
        threading.Thread(target=listener.serve_forever, daemon=True).start()
        script = example("realtime.py", f"ws://127.0.0.1:{listener.socket.getsockname()[1]}")
        api.socket = api.clients.get(timeout=300)
        yield api
        api.socket.close()
        script.communicate(timeout=20)
    assert script.returncode == 0
    assert api.events.empty()


def test_the_speech_api_hears_the_user_but_not_its_own_answer_which_a_barge_in_cuts(server, speech, ear, api):
    server.start_room()
    speakers = ear("speaker.monitor")
    api.answer("a", load_speech("far", API_RATE, 90))  # More than a session's queue holds.

    def playing_unheard():
        played = speakers()
        return np.count_nonzero(played) > 4 * 16000 and level_db(played[-32000:]) - 40 > api.last_db(2)

    wait_for(playing_unheard, "the echo to go", 35)
    server.play("air", speech / "near.wav")
    wait_for(lambda: api.last_db(0.3) > -40, "the user's voice")
    assert 4000 < api.barge_in(1)["a"] < 1000 * len(speakers()) / 16000
    wait_for(lambda: not speakers()[-8000:].any(), "silence", 8)


def test_the_speech_api_is_told_of_each_cut_answer_even_while_the_queue_is_empty(ear, api):
    speakers = ear("speaker.monitor")

    def played_ms(level):
        return np.sum(np.abs(speakers() - level) < 0.04) / 16

    def wait_for_silence():
        stop = len(speakers()) + 8000
        wait_for(lambda: len(speakers()) > stop and not speakers()[-4000:].any(), "silence")

    for item, level, seconds in [("a", 0.1, 0.2), ("b", 0.2, 5), ("c", 0.3, 1)]:
        api.answer(item, np.full(round(seconds * API_RATE), level))
    wait_for(lambda: played_ms(0.2) > 300, "the second answer")
    cuts = api.barge_in(2)
    wait_for_silence()
    assert cuts == {"b": pytest.approx(played_ms(0.2), abs=30), "c": 0}

    api.answer("d", np.full(API_RATE // 4, 0.4), is_whole=False)
    wait_for_silence()
    assert api.barge_in(1) == {"d": pytest.approx(250, abs=1)}
    api.answer("d", np.full(API_RATE // 4, 0.5))
    wait_for_silence()
    assert not played_ms(0.5)
