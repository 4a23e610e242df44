"""LiveKit's own session, room input and output, and voice detector, in simulated time."""

import asyncio
from functools import partial
from importlib.metadata import version

import pytest

pytest.importorskip("livekit.agents", reason="needs the extra [livekit]")

from livekit import rtc
from livekit.agents import AgentSession, BackgroundAudioPlayer

from echocanceller import EchoCanceller, InputError, ProblemCause
from echocanceller.integrations import livekit
from echocanceller.integrations.livekit import cancel_echo
from tests.integrations.examples import example
from tests.integrations.faults import break_method
from tests.integrations.livekit_agent import Call, OwnOutput
from tests.integrations.room import Room
from tests.integrations.simulated_time import simulated


@simulated
async def test_without_the_canceller_the_agent_interrupts_itself():
    room = Room()
    async with Call(room).running(lambda _: None) as call:
        call.say(0, 8)
        await room.until(4)
    assert room.starts_between(0)
    assert room.level_db("mic", 3, 4) < -70


@pytest.mark.parametrize("mic_rate", [16000, 24000])
@simulated
async def test_answer_after_answer_starts_no_turn(mic_rate, caplog):
    room, starts_s = Room(mic_rate), [0.1, 5.013, 9.527, 14.044]
    async with Call(room).running(cancel_echo) as call:
        for start_s in starts_s:
            await room.until(start_s)
            call.say(start_s, start_s + 3.5)
        await room.until(18)
    assert room.starts_between(1) == []
    assert min(room.removed_db(max(start_s, 1), start_s + 3.9) for start_s in starts_s) > 40
    assert call.result.stats.delay_ms == pytest.approx(108, abs=15)  # With the network's share, both ways.
    assert not [record for record in caplog.records if record.name.startswith("echocanceller.integrations")]


@simulated
async def test_a_barge_in_stops_the_agent_and_the_next_answer_is_not_heard():
    room = Room()
    room.user_says(at_s=5, seconds=2)
    async with Call(room).running(
        lambda session: exec(example("LiveKit Agents"), {"session": session})
    ) as call:
        call.say(0, 20)
        await room.until(9.3)
        call.say(20, 26)
        await room.until(14)
    assert room.starts_between(5, 6)
    assert room.level_db("clean", 6, 7) > room.level_db("mic", 6, 7) - 3
    assert room.level_db("mic", 7.5, 8.5) < -70  # The agent has stopped.
    assert room.starts_between(1, 5) == room.starts_between(7.3) == []
    assert room.removed_db(8, 14) > 40


@pytest.mark.parametrize("output", ["the room's", "its own", "swapped in"])
@simulated
async def test_pauses_that_are_resumed_or_cleared(output):
    room = Room()
    call = Call(room, interrupts=False)
    if output == "its own":
        call.session.output.audio = OwnOutput(room)
    async with call.running(cancel_echo):
        if output == "swapped in":
            call.session.output.replace_audio_tail(OwnOutput(room))
            await room.until(0.2)
        call.say(0, 30)
        for paused_s, resumed_s in [(4, 4.13), (7.02, 8.71)]:
            await room.until(paused_s)
            call.session.output.audio.pause()
            await room.until(resumed_s)
            call.session.output.audio.resume()
        await room.until(11)
        call.session.output.audio.pause()
        await room.until(11.5)
        await call.session.interrupt(force=True)
        call.session.output.audio.resume()
        call.say(30, 35)
        await room.until(15)
    assert room.level_db("mic", 7.7, 8.6) < -70
    for resumed_s, paused_s in [(4.13, 7), (8.71, 11), (11.5, 15)]:
        assert room.removed_db(resumed_s + 0.6, paused_s) > 40
        assert room.starts_between(resumed_s + 0.6, paused_s) == []


@pytest.mark.parametrize("gap", ["late", "leaves", "muted"])
@simulated
async def test_a_microphone_that_starts_late_or_goes_and_returns(gap):
    room = Room()
    async with Call(room).running(cancel_echo, mic_joins=gap != "late") as call:
        call.say(0, 15)
        await room.until(4)
        if gap == "leaves":
            call.server.microphone_leaves()
        call.session.input.set_audio_enabled(gap != "muted")
        await room.until(7.33)
        call.session.input.set_audio_enabled(True)
        if gap != "muted":
            call.server.microphone_joins()
        await room.until(13)
    assert room.starts_between(1) == []
    assert room.removed_db(8.4, 13) > 40


@simulated
async def test_a_microphone_track_that_is_replaced_at_once():
    room = Room()
    async with Call(room, interrupts=False).running(cancel_echo) as call:
        call.say(0, 10)
        await room.until(4)
        call.server.microphone_leaves()
        await room.until(4.2)
        call.server.microphone_joins()
        await room.until(8)
    assert room.removed_db(4.2, 8) > 25


@simulated
async def test_gain_control_still_raises_a_quiet_voice():
    levels_db = []
    for after_start, options in [
        (cancel_echo, {}),
        (lambda _: None, {}),
        (cancel_echo, {"auto_gain_control": False}),
    ]:
        room = Room()
        room.user_says(at_s=0, seconds=8, gain=0.1)
        async with Call(room).running(after_start, **options):
            await room.until(8)
        levels_db.append(room.level_db("clean", 5, 8))
    ours, without_us, without_gain = levels_db
    assert ours == pytest.approx(without_us, abs=3)
    assert ours > without_gain + 3


@simulated
async def test_the_echo_does_not_turn_the_gain_control_down():
    room = Room()
    room.user_says(at_s=7, seconds=3, gain=0.15)
    async with Call(room, interrupts=False).running(cancel_echo) as call:
        call.say(0, 6.5)
        await room.until(10)
    assert room.level_db("clean", 7, 10) > room.level_db("mic", 7, 10) + 10


@simulated
async def test_what_is_not_removed_is_named_once(caplog):
    room, denoiser = Room(), rtc.NoiseCancellationOptions("any", {})
    async with Call(room).running(cancel_echo, noise_cancellation=denoiser) as call:
        await room.until(0.5)
        await (background := BackgroundAudioPlayer()).start(room=call.server)
        await asyncio.sleep(1)
        await background.aclose()
    assert caplog.text.count("'background_audio' is not removed") == 1
    assert caplog.text.count("noise_cancellation changes the echo") == 1


@simulated
async def test_speech_that_bypasses_the_tap_is_a_problem_with_the_version(caplog):
    room = Room()
    call = Call(room, interrupts=False)
    call.session.output.audio = output = OwnOutput(room)
    async with call.running(cancel_echo):
        del output.capture_frame
        await room.until(1)
        assert call.result.stats.problem is None
        call.say(0, 4)
        await room.until(2.5)
        assert call.result.stats.problem.cause is ProblemCause.FRAMEWORK_UNSUPPORTED
    assert caplog.text.count(f"livekit-agents {version('livekit-agents')}, the agent speaks") == 1


@pytest.mark.parametrize("name", ["_audio_source", "_room", "_apm", "_noise_cancellation"])
@simulated
async def test_a_private_attribute_that_is_gone_is_a_problem_with_the_version(name, caplog, monkeypatch):
    def start_without_it(session):
        owner = session.room_io._audio_output if name == "_audio_source" else session.room_io.audio_input
        with monkeypatch.context() as patch:
            patch.delattr(owner, name)
            return cancel_echo(session)

    room = Room()
    async with Call(room).running(start_without_it) as call:
        call.say(0, 1)
        await room.until(1)
        problem = call.result.stats.problem
    assert problem.cause is ProblemCause.FRAMEWORK_UNSUPPORTED
    assert f"livekit-agents {version('livekit-agents')}" in problem.message
    assert f".{name}," in problem.message
    assert caplog.text.count(problem.message) == 1


@simulated
async def test_a_named_call_is_recorded_until_its_session_closes(cli, removed_db, caplog):
    room, denoiser = Room(), rtc.NoiseCancellationOptions("any", {})
    start = partial(cancel_echo, name="call-17", record="take")
    async with Call(room).running(start, noise_cancellation=denoiser) as call:
        call.say(0, 5)
        await room.until(4)
    await asyncio.sleep(0.1)
    assert "[call-17] The room's noise_cancellation" in caplog.text
    summary, replayed = call.result.summary(), cli("replay", "take", "-o", "again.wav", "--json").summary
    assert replayed["duration_s"] == pytest.approx(summary["duration_s"], abs=0.01)
    assert min(removed_db("take/mic.wav", out) for out in ("take/out.wav", "again.wav")) > 40


@pytest.mark.parametrize(
    ("owner", "method"),
    [
        (livekit._OutputTap, "__init__"),
        (EchoCanceller, "__init__"),
        (EchoCanceller, "process"),
        (livekit.Call, "play"),
        (livekit._CleanInput, "_warn_of_other_tracks"),
    ],
)
@simulated
async def test_the_call_outlives_a_fault_of_ours(owner, method, monkeypatch):
    room, told = Room(), []
    room.user_says(at_s=2.5, seconds=2)
    break_method(monkeypatch, owner, method, lambda: method == "__init__" or room.now_s > 0.5)
    start = partial(cancel_echo, on_problem=told.append, record="take")
    async with Call(room, interrupts=False).running(start, auto_gain_control=False) as call:
        await room.until(1)
        call.say(0, 1)
        await room.until(4.5)
    assert room.level_db("mic", 1.2, 2) > -45  # The agent was heard.
    assert abs(room.removed_db(3, 4.5)) < 1
    assert told[0].cause == call.result.summary()["problems"][0]["cause"] == ProblemCause.CANCELLER_FAILED


@simulated
async def test_mistakes_are_refused_at_the_call():
    with pytest.raises(InputError, match=r"after `await session\.start"):
        cancel_echo(AgentSession(turn_handling={"turn_detection": "vad"}))
    async with Call(Room()).running(cancel_echo) as call:
        with pytest.raises(InputError, match="already"):
            cancel_echo(call.session)
