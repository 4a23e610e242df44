"""Runs under Wine: two `LiveSession`s in one process, with a rescan between them. Prints their levels."""

import json
from itertools import islice

import numpy as np

from echocanceller import LiveSession
from echocanceller.audio.portaudio import library
from echocanceller.simulation.speech import load_speech
from tests.listening import level_db

speech, found = load_speech("far", 24000, 20), []
for _ in range(2):
    with LiveSession(16000, input_device="desk microphone", output_device="desk speakers") as session:
        session.play(speech, 24000)
        heard = np.concatenate(list(islice(session, 800)))
        found.append({"out_dbfs": level_db(heard[-4 * 16000 :]), "delay_ms": session.stats.delay_ms})
    assert not library.open_streams
    library.rescan()
print(json.dumps(found))
