"""examples/realtime.py on a real sound server, against a stand-in for the speech API on loopback."""

import base64
import json
import queue
import sys
import threading

import numpy as np
import pytest

from echocanceller.simulation.speech import load_speech
from tests.listening import level_db
from tests.live.live_process import ROOT
from tests.live.sound_server import wait_for

websocket_server = pytest.importorskip("websockets.sync.server", reason="needs the extra [dev]")

RATE = 24000


class Service:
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


def test_the_service_hears_the_user_but_not_its_own_answer_which_a_barge_in_cuts(server, speech, ear):
    server.start_room()
    service, speakers = Service(), ear("speaker.monitor")
    answer = (load_speech("far", RATE, 55) * 32767).astype("<i2")
    with websocket_server.serve(service.serve, "127.0.0.1", 0) as api:
        threading.Thread(target=api.serve_forever, daemon=True).start()
        url = f"ws://127.0.0.1:{api.socket.getsockname()[1]}"
        env = server.env | {"PYTHONPATH": str(ROOT), "no_proxy": "127.0.0.1", "REALTIME_API_KEY": "none"}
        script = server.spawn(
            [sys.executable, ROOT / "examples/realtime.py", url, "--buffer-ms", 150], env=env
        )
        socket = service.clients.get(timeout=300)
        for chunk in np.array_split(answer, 110):
            delta = base64.b64encode(chunk.tobytes()).decode()
            socket.send(json.dumps({"type": "response.output_audio.delta", "item_id": "a", "delta": delta}))

        def playing_unheard():
            played = speakers()
            return np.count_nonzero(played) > 4 * 16000 and level_db(played[-32000:]) - 40 > service.last_db(
                2
            )

        wait_for(playing_unheard, "the echo to go", 35)
        server.play("air", speech / "near.wav")
        wait_for(lambda: service.last_db(0.3) > -40, "the user's voice")
        socket.send(json.dumps({"type": "input_audio_buffer.speech_started"}))
        cut = service.events.get(timeout=20)
        wait_for(lambda: not speakers()[-8000:].any(), "silence", 8)
        socket.close()
        assert script.wait(20) == 0
    assert (cut["type"], cut["item_id"]) == ("conversation.item.truncate", "a")
    assert 4000 < cut["audio_end_ms"] < 1000 * len(speakers()) / 16000
