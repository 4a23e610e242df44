"""The library and the integrations work on a machine that has neither PyAV nor PortAudio."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# As on such a machine: PyAV is not found, and sounddevice is installed but cannot load its library.
WITHOUT_PYAV = "import sys; sys.modules['av'] = None\n"
NO_PORTAUDIO = "raise OSError('PortAudio library not found')"

LIBRARY = """
import numpy as np, soundfile, echocanceller
echocanceller.warm_up()
mic, reference = (soundfile.read(name, dtype="float32")[0] for name in ("mic.wav", "ref.wav"))
soundfile.write("stream.wav", echocanceller.EchoCanceller(16000).process(mic, reference), 16000)
soundfile.write("whole.wav", echocanceller.cancel(mic, reference, 16000), 16000)
sys.argv = "echocanceller replay mic.wav ref.wav -o replay.wav".split()
from echocanceller.cli.app import main
main()
"""
PIPECAT = """
from echocanceller.integrations.pipecat import cancel_echo
from tests.integrations.pipecat_agent import Agent

async def call():
    room = Room()
    agent = Agent(room)
    cancel_echo(agent.transport)
    async with agent.running(detects_voice=False):
        await agent.connect()
        await agent.say(0, 4)
        await room.until(4)
    return room
"""
LIVEKIT = """
from echocanceller.integrations.livekit import cancel_echo
from tests.integrations.livekit_agent import Call

async def call():
    room = Room()
    async with Call(room, interrupts=False).running(cancel_echo) as session:
        session.say(0, 4)
        await room.until(4)
    return room
"""
PRINT_REMOVED_DB = """
from tests.integrations.room import Room
from tests.integrations.simulated_time import run
print(run(call()).removed_db(2, 4))
"""


def run_without_portaudio(script):
    Path("sounddevice.py").write_text(NO_PORTAUDIO)  # The current folder comes first on the path.
    path = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    result = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_library_and_replay(pair, removed_db):
    run_without_portaudio(WITHOUT_PYAV + LIBRARY)
    assert min(removed_db("mic.wav", f"{name}.wav") for name in ("stream", "whole", "replay")) > 40


@pytest.mark.framework
def test_pipecat():
    pytest.importorskip("pipecat", reason="needs the extra [pipecat]")
    assert float(run_without_portaudio(WITHOUT_PYAV + PIPECAT + PRINT_REMOVED_DB)) > 40


@pytest.mark.framework
def test_livekit_which_needs_pyav_itself():
    pytest.importorskip("livekit.agents", reason="needs the extra [livekit]")
    assert float(run_without_portaudio(LIVEKIT + PRINT_REMOVED_DB)) > 40
