"""Pipecat's own transport, pipeline and voice detector, in simulated time."""

import asyncio
import tracemalloc
import warnings
from importlib.metadata import version

import numpy as np
import pytest
import soundfile

pytest.importorskip("pipecat", reason="needs the extra [pipecat]")

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
from pipecat.audio.mixers.soundfile_mixer import SoundfileMixer
from pipecat.frames import frames

from echocanceller import EchoCanceller, InputError, ProblemCause
from echocanceller.integrations.call import Call
from echocanceller.integrations.pipecat import cancel_echo
from tests.integrations.examples import example
from tests.integrations.faults import break_method
from tests.integrations.pipecat_agent import WRITES_FRAMES, Agent
from tests.integrations.room import Room, speech
from tests.integrations.simulated_time import simulated, stall


def radio():
    """Another voice: the background sound that a voice detector minds most."""
    soundfile.write("radio.wav", speech("near", 24000, 10, 30), 24000)
    return SoundfileMixer(sound_files={"radio": "radio.wav"}, default_sound="radio", volume=0.7)


@simulated
async def test_without_the_canceller_the_agent_hears_itself():
    room = Room()
    async with Agent(room).running(interrupts=False) as agent:
        await agent.connect()
        await agent.say(0, 8)
        await room.until(8)
    assert room.starts_between(1)
    assert abs(room.removed_db(1, 8)) < 0.5


@pytest.mark.parametrize(("mic_rate", "out_rate", "delay_ms"), [(16000, 24000, 40), (8000, 8000, 400)])
@simulated
async def test_answer_after_answer_starts_no_turn(mic_rate, out_rate, delay_ms, caplog):
    room, starts_s = Room(mic_rate, delay_ms=delay_ms), [0.1, 5.013, 9.527, 14.004]
    agent = Agent(room, out_rate)
    call = cancel_echo(agent.transport)
    async with agent.running():
        await agent.connect()
        for start_s in starts_s:
            await room.until(start_s)
            await agent.say(start_s, start_s + 3.5)
        await room.until(18)
    assert room.starts_between(1 + delay_ms / 1000) == []
    assert min(room.removed_db(max(start_s, 1.5), start_s + 4) for start_s in starts_s) > 40
    assert call.stats.delay_ms == pytest.approx(delay_ms + 64, abs=12)  # The network's share, both ways.
    assert call.stats.problem is None
    assert "echocanceller.integrations" not in caplog.text


@simulated
async def test_a_barge_in_is_heard_and_the_next_answer_is_not():
    room = Room()
    room.user_says(at_s=5, seconds=2)
    agent = Agent(room)
    exec(example("Pipecat"), {"transport": agent.transport})
    async with agent.running():
        await agent.connect()
        await agent.say(0, 20)
        await room.until(8.007)
        await agent.say(20, 26)
        await room.until(14)
    assert room.starts_between(5, 6)
    assert room.removed_db(6, 7) < 3
    assert room.level_db("mic", 7.5, 8) < -70  # The agent has stopped.
    assert room.starts_between(1, 5) == room.starts_between(7.3) == []
    assert room.removed_db(8, 14) > 40


@pytest.mark.parametrize("mic_from_s", [0, 0.03, 0.06])
@simulated
async def test_a_greeting_that_starts_before_the_microphone_has_the_delay_of_later_answers(mic_from_s):
    room = Room()
    agent = Agent(room)
    call = cancel_echo(agent.transport)
    async with agent.running():
        await agent.connect(mic_from_s)
        await agent.say(0, 3)
        await room.until(5)
        greeting_ms = call.stats.delay_ms
        await agent.say(20, 23)
        await room.until(8)
        assert call.stats.delay_ms == pytest.approx(greeting_ms, abs=8)  # The network's jitter.


@simulated
async def test_a_mixers_sound_and_a_changed_volume_are_removed_too():
    room = Room()
    agent = Agent(room, audio_out_mixer=radio(), audio_out_volume=0.3)
    cancel_echo(agent.transport)
    async with agent.running():
        await agent.connect()
        await room.until(4)
        await agent.say(0, 3)
        await agent.worker.queue_frame(frames.VolumeFrame(1.2))
        await agent.say(3, 6)
        await room.until(12)
    assert room.starts_between(1) == []
    assert min(room.removed_db(*span) for span in [(1, 4), (4, 7), (7, 10), (10, 12)]) > 40


@pytest.mark.parametrize("late_s", [0.2, 3, 14])
@simulated
async def test_a_microphone_that_starts_late(late_s):
    room = Room()
    agent = Agent(room)
    cancel_echo(agent.transport)
    async with agent.running():
        await agent.connect(mic_from_s=late_s)
        await agent.say(0, 20)
        await room.until(late_s + 5)
    assert room.voice_starts_s == []
    assert room.removed_db(late_s + 1, late_s + 5) > 40


@pytest.mark.parametrize("gap_s", [0.3, 2.5])
@pytest.mark.parametrize("lost", [False, True])
@simulated
async def test_a_microphone_that_stalls_or_is_lost_amid_an_answer(gap_s, lost):
    room = Room()
    agent = Agent(room)
    cancel_echo(agent.transport)
    async with agent.running():
        kiosk = await agent.connect()
        await agent.say(0, 12)
        await room.until(4)
        kiosk.loses_mic = lost
        if not lost:
            kiosk.mic_flows.clear()
        await room.until(4 + gap_s)
        kiosk.loses_mic = False
        kiosk.mic_flows.set()
        await room.until(10)
    assert room.starts_between(1) == []
    assert room.removed_db(4 + gap_s + lost, 10) > 40


@pytest.mark.parametrize("delay_ms", [40, 400])
@simulated
async def test_a_microphone_that_loses_audio_again_and_again(delay_ms):
    room = Room(delay_ms=delay_ms)
    agent = Agent(room)
    cancel_echo(agent.transport)
    async with agent.running(interrupts=False):
        kiosk = await agent.connect()
        await agent.say(0, 16)
        for lost_s, back_s in [(3, 3.3), (6.2, 7), (10, 12)]:
            await room.until(lost_s)
            kiosk.loses_mic = True
            await room.until(back_s)
            kiosk.loses_mic = False
        await room.until(15)
    assert min(room.removed_db(back_s, back_s + 2) for back_s in (3.3, 7, 12)) > 25
    assert room.starts_between(2) == []


@pytest.mark.parametrize(("stall_s", "playout_s"), [(0.07, 0.1), (0.12, 0.2), (0.15, 0.3)])
@simulated
async def test_an_event_loop_that_stalls_makes_no_gap_while_the_playout_buffer_lasts(stall_s, playout_s):
    room = Room()
    agent = Agent(room)
    call = cancel_echo(agent.transport)
    async with agent.running():
        (await agent.connect()).playout_s = playout_s
        await agent.say(0, 8)
        await room.until(4.01)
        stall(stall_s)
        await room.until(7)
    assert room.starts_between(2) == []
    assert room.removed_db(4, 7) > 40
    assert call.stats.delay_jumps == 0


@simulated
async def test_a_voice_is_heard_straight_after_lost_audio():
    room = Room()
    room.user_says(at_s=4, seconds=3)
    agent = Agent(room)
    cancel_echo(agent.transport)
    async with agent.running(detects_voice=False):
        kiosk = await agent.connect()
        await agent.say(0, 8)
        await room.until(4)
        kiosk.loses_mic = True
        await room.until(4.5)
        kiosk.loses_mic = False
        await room.until(6)
    assert room.removed_db(4.5, 5.35) < 10


@pytest.mark.parametrize(("flushes", "next_answer_after_s"), [(True, 0.02), (True, 1), (False, 1)])
@simulated
async def test_an_interruption_while_the_player_holds_audio(flushes, next_answer_after_s):
    room = Room()
    agent = Agent(room, audio_out_10ms_chunks=10)
    cancel_echo(agent.transport)
    async with agent.running(detects_voice=False):
        (await agent.connect()).flushes = flushes
        await agent.say(0, 10)
        await room.until(4.05)
        await agent.worker.queue_frame(frames.InterruptionFrame())
        await asyncio.sleep(next_answer_after_s)
        await agent.say(10, 13)
        await room.until(7)
    assert room.removed_db(4, 7) > 35


@simulated
async def test_a_client_that_leaves_and_returns_while_a_mixer_floods_the_output():
    room = Room()
    agent = Agent(room, audio_out_mixer=radio())
    cancel_echo(agent.transport)
    async with agent.running():
        kiosk = await agent.connect()
        await agent.say(0, 30)
        await room.until(4)
        await kiosk.close()
        await room.until(5)
        tracemalloc.start()
        await room.until(10)  # Over a minute of audio is written meanwhile, and refused.
        kept_bytes = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        await agent.connect()
        await agent.say(30, 35)
        await room.until(15)
    assert kept_bytes < 500_000
    assert room.starts_between(1) == []
    assert room.removed_db(11, 15) > 40


@simulated
async def test_the_users_own_filter_gets_the_cleaned_audio():
    class Meter(BaseAudioFilter):
        start = stop = process_frame = staticmethod(lambda *_: asyncio.sleep(0))

        async def filter(self, audio):
            seen.append(np.abs(np.frombuffer(audio, "<i2")).max())
            return audio

    room, seen = Room(), []
    agent = Agent(room, audio_in_filter=Meter())
    cancel_echo(agent.transport)
    async with agent.running(detects_voice=False):
        await agent.connect()
        await agent.say(0, 4)
        await room.until(4)
    assert room.level_db("mic", 2, 4) > -35
    assert max(seen[100:]) < 300


@simulated
async def test_what_cannot_be_removed_is_named(caplog):
    room = Room()
    agent = Agent(room, audio_out_destinations=["music"])
    cancel_echo(agent.transport)
    async with agent.running(detects_voice=False):
        music = frames.OutputAudioRawFrame(bytes(48000), 24000, 1)
        music.transport_destination = "music"
        await agent.worker.queue_frame(music)
        for user in "abab":
            await agent.transport.input().push_audio_frame(
                frames.UserAudioRawFrame(bytes(640), 16000, 1, user_id=user)
            )
        await room.until(1)
    assert caplog.text.count("destination 'music' is not removed") == caplog.text.count("several users") == 1


@simulated
async def test_a_transport_that_overrides_the_older_write_method():
    room = Room()
    agent = Agent(room)
    output = agent.transport.output()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):

        class OwnOutput(type(output)):
            async def write_audio_frame(self, frame):
                return await (super().write_frame if WRITES_FRAMES else super().write_audio_frame)(frame)

    output.__class__ = OwnOutput
    cancel_echo(agent.transport)
    async with agent.running(detects_voice=False):
        await agent.connect()
        await agent.say(0, 4)
        await room.until(4)
    assert room.removed_db(2, 4) > 40


@simulated
async def test_speech_that_bypasses_the_tap_is_a_problem_with_the_version(caplog):
    room = Room()
    agent = Agent(room)
    call = cancel_echo(agent.transport, name="call-17", on_problem=(told := []).append)
    delattr(agent.transport.output(), "write_frame" if WRITES_FRAMES else "write_audio_frame")
    async with agent.running(detects_voice=False):
        await agent.connect()
        await room.until(1)
        assert call.stats.problem is None
        await agent.say(0, 4)
        await room.until(2.5)
        assert call.stats.problem.cause is ProblemCause.FRAMEWORK_UNSUPPORTED
    assert caplog.text.count(f"[call-17] With pipecat-ai {version('pipecat-ai')}, the agent speaks") == 1
    assert told == [call.stats.problem]
    assert call.summary()["problem"]["cause"] == "framework-unsupported"


@simulated
async def test_a_microphone_that_bypasses_the_tap_is_logged_with_the_version(caplog):
    room = Room()
    agent = Agent(room)
    cancel_echo(agent.transport)
    del agent.transport.input().push_audio_frame
    async with agent.running(detects_voice=False):
        await agent.connect()
        await room.until(1)
    assert caplog.text.count(f"pipecat-ai {version('pipecat-ai')}, the microphone's audio bypasses") == 1


@pytest.mark.parametrize(
    "fault",
    [None, (EchoCanceller, "process"), (Call, "play"), (Call, "set_playback_format")],
    ids=lambda fault: fault[1] if fault else "six channels",
)
@simulated
async def test_the_call_outlives_a_fault_of_ours(fault, monkeypatch):
    room, errors = Room(), []
    room.user_says(at_s=2.5, seconds=2)
    agent = Agent(room, audio_out_channels=(channels := 1 if fault else 6))
    agent.transport.input().add_event_handler("on_error", lambda _, error: errors.append(error))
    call = cancel_echo(agent.transport, on_problem=(told := []).append, record="take")
    if fault:
        break_method(monkeypatch, *fault, lambda: room.now_s > 0.5)
    async with agent.running(detects_voice=False):
        await agent.connect()
        await room.until(1)
        await agent.say(0, 1, channels)
        await room.until(4.5)
    assert room.level_db("mic", 1.2, 2) > -45  # The agent was heard.
    assert abs(room.removed_db(3, 4.5)) < 1
    assert told[0].cause == call.summary()["problems"][0]["cause"] == ProblemCause.CANCELLER_FAILED
    assert errors == []


@simulated
async def test_mistakes_are_refused_at_the_call():
    transport = Agent(Room()).transport
    with pytest.raises(InputError, match="the transport itself"):
        cancel_echo(transport.input())
    with pytest.raises(InputError, match="no such config"):
        cancel_echo(transport, "voice-agnet")
    with pytest.raises(InputError, match="is a file"):
        cancel_echo(transport, record=__file__)
    cancel_echo(transport)
    with pytest.raises(InputError, match="already"):
        cancel_echo(transport)
