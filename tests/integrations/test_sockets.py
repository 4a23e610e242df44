"""Pipecat's transports over real sockets on loopback. The clock is simulated, so load changes nothing."""

import asyncio
import json
import runpy
import socket
from pathlib import Path

import numpy as np
import pytest
import soundfile

pytest.importorskip("pipecat", reason="needs the extra [dev]")
pytest.importorskip("uvicorn", reason="needs the extra [dev]")
pytest.importorskip("aiortc", reason="needs the extra [dev]")

import uvicorn
from pipecat.transports.base_transport import TransportParams
from pipecat.transports.smallwebrtc.transport import SmallWebRTCTransport

from echocanceller.integrations.pipecat import cancel_echo
from tests.engine.calls import ratio_db
from tests.integrations.pipecat_agent import WRITES_FRAMES, Agent
from tests.integrations.room import Room, speech
from tests.integrations.simulated_time import run, simulated, stall
from tests.integrations.twilio_caller import TwilioCaller
from tests.integrations.webrtc_caller import lossy_loopback, webrtc_caller

EXAMPLE = Path(__file__).parents[2] / "examples" / "twilio_call.py"


async def call_the_twilio_example(loss, seed=0):
    """The agent talks for ever, and the caller breaks in after 9 s. Returns when the agent broke off."""
    soundfile.write("speech.wav", speech("far", 24000, seed, seed + 15), 24000)
    server = uvicorn.Server(
        uvicorn.Config(runpy.run_path(EXAMPLE)["create_app"]("speech.wav"), log_config=None)
    )
    with socket.create_server(("127.0.0.1", 0)) as listener:
        serving = asyncio.create_task(server.serve([listener]))
        room, random = Room(8000, seed), np.random.default_rng(seed)
        room.user_says(at_s=9, seconds=1.5)
        caller = TwilioCaller(room, lambda: random.random() < loss)
        await caller.call(f"ws://127.0.0.1:{listener.getsockname()[1]}/media", until_s=11)
        await asyncio.sleep(0.5)
        server.should_exit = True
        await serving
    return caller.clears_s


def test_the_twilio_example_on_a_line_that_loses_packets(capsys, cli):
    assert 9 < run(call_the_twilio_example(loss=0.03))[0] < 10
    summary = json.loads(capsys.readouterr().out)
    assert (summary["name"], summary["problems"]) == ("MZ17", [])
    (folder,) = summary["recordings"]
    cli("replay", folder, "-o", "again.wav")
    mic, *outs = (soundfile.read(path)[0] for path in (f"{folder}/mic.wav", f"{folder}/out.wav", "again.wav"))
    assert min(ratio_db(mic, out, 2, 8, rate=8000) for out in outs) > 25


def cancel_echo_on_a_busy_loop(transport):
    """After each stall the track catches up before the next write, and so sends silence amid the answer."""
    cancel_echo(transport)
    name, random = "write_frame" if WRITES_FRAMES else "write_audio_frame", np.random.default_rng(0)
    write = getattr(transport.output(), name)

    async def late_write(frame):
        if random.random() < 0.1:
            stall(random.uniform(0.01, 0.08))
            await asyncio.sleep(0.001)
        return await write(frame)

    setattr(transport.output(), name, late_write)


async def call_over_webrtc(loss, seed=0, prepare=cancel_echo):
    """Two answers, and the caller breaks into the second after 11 s."""
    room = Room(seed=seed)
    room.user_says(at_s=11, seconds=1.5)
    with lossy_loopback(loss, seed):
        async with webrtc_caller(room) as connection:
            sides = TransportParams(audio_in_enabled=True, audio_out_enabled=True)
            agent = Agent(room, transport=SmallWebRTCTransport(connection, sides))
            prepare(agent.transport)
            async with agent.running(interrupts=False):
                for start_s, seconds in [(1, 4), (6.513, 6)]:
                    await room.until(start_s)
                    await agent.say(start_s, start_s + seconds)
                await room.until(13)
    return room


@simulated
async def test_webrtc_with_opus_and_packets_lost_each_way_on_a_busy_loop():
    room = await call_over_webrtc(loss=0.03, prepare=cancel_echo_on_a_busy_loop)
    assert room.starts_between(0, 11) == []
    assert room.starts_between(11, 12.3)
    assert room.removed_db(2.5, 11) > 25
