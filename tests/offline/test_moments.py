"""Where to listen. The truth is the time at which the trouble was put in."""

import base64
import io
import re
from pathlib import Path

import numpy as np
import soundfile

from echocanceller.simulation.speech import load_speech

RATE = 16000


def test_an_overlap_beyond_the_players_is_listed_and_has_its_own_sound(cli, room, monkeypatch):
    monkeypatch.setattr("echocanceller.offline.plot_data.EXCERPT_S", 2)
    played = load_speech("far", RATE, 20)
    mic = room(played)
    mic[13 * RATE : 15 * RATE] += load_speech("near", RATE, 2)
    soundfile.write("mic.wav", mic, RATE)
    soundfile.write("ref.wav", played, RATE)
    result = cli("replay", "mic.wav", "ref.wav", "--report", "page.html", "-o", "out.wav", "--json")
    doubts = [moment for moment in result.summary["moments"] if moment["kind"] == "doubt"]
    doubt = max(doubts, key=lambda moment: moment["level_dbfs"])
    assert doubt["from_s"] < 14 < doubt["to_s"] <= doubt["from_s"] + 4.01
    urls = re.findall(
        rf'data-from="{doubt["from_s"]}" data-sound="[^,]*,([^"]*)"', Path("page.html").read_text()
    )
    for name, url in zip(("mic.wav", "out.wav"), urls, strict=True):
        whole = soundfile.read(name)[0][round(doubt["from_s"] * RATE) : round(doubt["to_s"] * RATE)]
        assert np.allclose(soundfile.read(io.BytesIO(base64.b64decode(url)))[0], whole, atol=1e-4)
    assert f"0:{int(doubt['from_s']):02}  both talk" in cli("replay", "mic.wav", "ref.wav").stdout


def test_the_loudest_leak_is_where_the_echo_path_changes(cli, room):
    played = load_speech("far", RATE, 16)
    echo = room(played)
    soundfile.write("mic.wav", np.r_[echo[: 10 * RATE], -np.roll(echo, 900)[10 * RATE :]], RATE)
    soundfile.write("ref.wav", played, RATE)
    arguments = "--offset", 0, "--set", "suppressor.enabled=false", "--json"
    moments = cli("replay", "mic.wav", "ref.wav", *arguments).summary["moments"]
    assert len(moments) <= 5
    assert any(moment["kind"] == "leak" and moment["from_s"] < 10.5 < moment["to_s"] for moment in moments)


def test_on_headphones_there_is_nowhere_to_listen(cli, pair):
    soundfile.write("mic.wav", load_speech("near", RATE, 6), RATE)
    assert cli("replay", *pair, "--json").summary["moments"] == []
