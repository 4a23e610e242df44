"""What both adapters share, with no framework."""

import asyncio
import json
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soxr

from echocanceller import EchoCanceller
from echocanceller.integrations import call_canceller
from echocanceller.integrations.call import Audio, Call
from echocanceller.integrations.call_canceller import CallCanceller
from echocanceller.integrations.call_log import CallLog
from echocanceller.integrations.mic_clock import MicClock
from tests.engine.calls import echo, noise, ratio_db, speech
from tests.integrations.faults import break_method
from tests.integrations.simulated_time import run, simulated

RATE = 16000


def pcm(samples):
    return np.rint(samples * 32767).astype("<i2").tobytes()


async def hear(call, audio):
    call.hear(audio)
    return [clean.pcm for clean in await call.clean()] if call.has_frames else []


async def converse(seed, seconds=2.5, channels=1):
    """The microphone and what the agent hears, for an answer that starts with the call."""
    far, call, heard = speech("far", seconds, from_s=seed % 25), Call("voice-agent"), []
    mic = echo(far, seed, delay_ms=20 + 4 * seed)
    call.play(Audio(pcm(far.repeat(channels)), RATE, channels))
    for block in mic.reshape(-1, 800):
        await asyncio.sleep(0.05)
        heard += await hear(call, Audio(pcm(block.repeat(channels)), RATE, channels))
    return mic, np.frombuffer(b"".join(heard), "<i2") / 32767


@pytest.mark.slow
def test_fifty_calls_on_one_loop_are_independent():
    async def fifty():
        return await asyncio.gather(*map(converse, range(50)))

    together = run(fifty())
    for seed in (0, 17, 49):
        assert np.array_equal(together[seed][1], run(converse(seed))[1])
    assert np.median([ratio_db(mic, heard, 1.5) for mic, heard in together]) > 40


def test_stereo_frames_come_back_as_stereo():
    mic, heard = run(converse(0, seconds=4, channels=2))
    assert len(heard) == 2 * len(mic)
    assert ratio_db(mic, heard[1::2], 2) > 40


def test_while_it_compiles_the_loop_runs_and_the_caller_is_heard(monkeypatch, caplog):
    compiled, create = threading.Event(), CallCanceller._create
    monkeypatch.setattr(call_canceller, "_LOADED_WITHIN_S", 0.01)
    monkeypatch.setattr(CallCanceller, "_create", lambda *arguments: compiled.wait(60) and create(*arguments))
    voice = Audio(pcm(speech("near", 1)), RATE, 1)

    async def talk():
        call = Call(None)
        assert await hear(call, voice) == [voice.pcm]
        call.play(Audio(pcm(speech("far", 30)), RATE, 1))
        assert await hear(call, voice) == [voice.pcm]
        assert call.stats is None
        assert call.summary()["duration_s"] == 0
        compiled.set()
        while call.stats is None:
            await asyncio.sleep(0.05)
        while not await hear(call, voice):
            pass
        assert call.stats.time_s >= 1

    asyncio.run(talk())
    assert caplog.text.count("echocanceller warm-up") == 1


def test_a_worker_that_falls_behind_is_reported(caplog):
    async def overload():
        call, block = Call(None), Audio(bytes(640), RATE, 1)
        while call.stats is None:
            await hear(call, block)
            await asyncio.sleep(0.02)
        call_canceller._PROCESSING_THREAD.submit(time.sleep, 1.5)
        assert await hear(call, block)

    asyncio.run(overload())
    assert "spread the calls over more processes" in caplog.text


@simulated
async def test_memory_is_bounded_while_the_agent_plays_to_no_microphone():
    call = Call(None)
    tracemalloc.start()
    for _ in range(3000):  # Five minutes, and 14 MB.
        call.play(Audio(bytes(4800), 24000, 1))
        await asyncio.sleep(0.1)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 1_000_000


@pytest.mark.parametrize("seed", range(20))
def test_the_clock_skips_what_was_lost_and_nothing_that_was_only_held_up(seed):
    random, clock, arrival_s, lost_s = np.random.default_rng(seed), MicClock(0), 0, 0
    block_s = random.choice([0.01, 0.02, 0.05])
    for second in range(0, 60, 5):
        gap_s, is_lost = random.uniform(0.7, 3), random.random() < 0.5
        for end_s in second + block_s * np.arange(1, round(5 / block_s) + 1):
            in_gap = second + 1 < end_s < second + 1 + gap_s
            if in_gap and is_lost:
                lost_s += block_s
                continue
            sent_s = second + 1 + gap_s if in_gap else end_s
            arrival_s = max(arrival_s + block_s / 10, sent_s + random.uniform(0, 0.01))
            before_s = lost_s
            lost_s -= clock.arrive(arrival_s, block_s)
            assert is_lost or lost_s == before_s
        assert not clock.gap_is_undecided
        assert abs(lost_s) < 0.01
        assert clock.position_at(second + 5.02) - clock.position_s == pytest.approx(0.02, abs=0.01)
        lost_s = 0


def test_the_clock_decides_within_a_second_when_blocks_keep_coming_unevenly():
    clock, undecided_at_s = MicClock(0), []
    clock.arrive(0.02, 0.02)
    for burst_s in 1 + 0.1 * np.arange(30):
        for _ in range(5):
            clock.arrive(burst_s, 0.02)
        undecided_at_s += [burst_s] * clock.gap_is_undecided
    assert 1.5 < max(undecided_at_s) < 2.05


def test_the_clock_goes_back_when_a_network_that_was_slow_catches_up():
    clock, ends_s = MicClock(0), 0.02 * np.arange(1, 301)
    arrivals_s = np.maximum.accumulate(ends_s + 0.4 * ((ends_s > 1) & (ends_s < 3)))
    skips_s = [clock.arrive(at_s, 0.02) for at_s in arrivals_s]
    assert [skip_s for skip_s in skips_s if skip_s] == pytest.approx([0.4, -0.4])
    assert clock.position_s == pytest.approx(6)


@pytest.mark.parametrize(("played_rate", "mic_rate"), [(22050, 16000), (16000, 48000), (44100, 8000)])
@simulated
async def test_answers_at_another_rate_with_a_stop_between_them(played_rate, mic_rate):
    far, call, heard = speech("far", 6), Call("voice-agent"), []
    mic, played = soxr.resample(echo(far), RATE, mic_rate), soxr.resample(far, RATE, played_rate)
    call.play(Audio(pcm(played), played_rate, 1))
    for index, block in enumerate(mic.reshape(-1, mic_rate // 100), 1):
        await asyncio.sleep(0.01)
        heard += await hear(call, Audio(pcm(block), mic_rate, 1))
        if index == 400:
            call.stop_playback()
            call.play(Audio(pcm(played[4 * played_rate :]), played_rate, 1))
    out = np.frombuffer(b"".join(heard), "<i2") / 32767
    assert ratio_db(mic[3 * mic_rate :], out[3 * mic_rate :], 0) > 40


@simulated
async def test_a_voice_from_a_handset_that_sends_no_silence_comes_through_at_once_and_whole():
    call, voice, heard = Call("voice-agent"), speech("near", 1), []
    await hear(call, Audio(bytes(640), RATE, 1))
    await asyncio.sleep(3)
    for block in voice.reshape(-1, 320):
        await asyncio.sleep(0.02)
        (clean,) = await hear(call, Audio(pcm(block), RATE, 1))
        heard.append(clean)
    assert abs(ratio_db(voice, np.frombuffer(b"".join(heard), "<i2") / 32767, 0)) < 1


@pytest.mark.parametrize("first_s", [0.1, 4])
@simulated
async def test_a_handset_that_breaks_into_an_answer_comes_through_at_once_and_whole(first_s):
    call, voice, heard = Call("voice-agent"), speech("near", 0.8), []
    call.play(Audio(pcm(speech("far", 10)), RATE, 1))
    for block in noise(int(first_s * RATE)).reshape(-1, 320):
        await asyncio.sleep(0.02)
        await hear(call, Audio(pcm(block), RATE, 1))
    await asyncio.sleep(2)
    for block in voice.reshape(-1, 320):
        await asyncio.sleep(0.02)
        (clean,) = await hear(call, Audio(pcm(block), RATE, 1))
        heard.append(clean)
    assert abs(ratio_db(voice, np.frombuffer(b"".join(heard), "<i2") / 32767, 0)) < 3


async def through_trouble(delay_ms=80, lose=(), early_s=0, jitter_s=0.005, late_writes_s=0):
    """Ten seconds of a mixer's endless sound. `lose` numbers the microphone's blocks that never come."""
    far, call, sent, heard = speech("far", 10), Call("voice-agent"), [], []
    loop, random = asyncio.get_running_loop(), np.random.default_rng(0)
    start_s = loop.time()
    for index, chunk in enumerate(far.reshape(-1, 640)):
        written_s = max(0.04 * (index - 2), 0.001 * index)
        if late_writes_s:  # Paced in real time, by a loop that grows busier.
            written_s = 0.04 * index + random.uniform(0, late_writes_s) * index / 250
        loop.call_later(written_s, call.play, Audio(pcm(chunk), RATE, 1))
    for index, block in enumerate(echo(far, delay_ms=delay_ms).reshape(-1, 320)):
        late_s = random.uniform(0, jitter_s if 100 < index < 200 or 300 < index < 400 else 0.005)
        await asyncio.sleep(start_s + 0.02 * (index + 1) + late_s - loop.time())
        if index == 10 and early_s:
            await hear(call, Audio(pcm(noise(early_s * RATE)), RATE, 1))
        if index not in lose:
            sent.append(block)
            heard += await hear(call, Audio(pcm(block), RATE, 1))
    return np.concatenate(sent), np.frombuffer(b"".join(heard), "<i2") / 32767


@pytest.mark.parametrize(
    "trouble",
    [
        {"lose": range(100, 104), "delay_ms": 30},  # Too short for the clock to notice.
        {"early_s": 3},  # What a client recorded before it was connected.
        {"delay_ms": 1500},
        {"jitter_s": 0.3},  # Two spells of a congested network.
        {"late_writes_s": 0.008},
    ],
    ids=str,
)
def test_it_recovers_from_what_no_framework_reports(trouble):
    mic, heard = run(through_trouble(**trouble))
    assert ratio_db(mic, heard, 5) > 40
    assert len(heard) > 0.97 * len(mic)


@pytest.mark.parametrize("stamps_begin_anew_s", [None, 1000, -1000])
def test_the_clock_trusts_timestamps_unless_they_cannot_be_true(stamps_begin_anew_s):
    clock, losses_s = MicClock(0), []
    for index in [*range(1, 50), *range(51, 150)]:
        held_up_s = 0.6 * (70 < index < 120)
        stamped_s = {51: 0.02, 130: stamps_begin_anew_s or 0}.get(index, 0)
        losses_s.append(clock.arrive(max(0.02 * index + held_up_s, 2.98 * (index >= 120)), 0.02, stamped_s))
        assert not clock.gap_is_undecided or index >= 130
    assert [lost_s for lost_s in losses_s if lost_s] == [0.02]


@simulated
async def test_a_call_tells_its_problems_and_its_figures(cli, caplog):
    async def alert(problem):
        told.append((problem.cause, threading.current_thread()))
        raise OSError("the pager is down")

    told, far = [], speech("far", 10)
    call = Call("voice-agent", CallLog("call-17", alert), record="calls/17")
    call.play(Audio(pcm(far), RATE, 1))
    for block in np.clip(echo(far) * np.repeat([1, 100], 5 * RATE), -1, 1).reshape(-1, 320):
        await asyncio.sleep(0.02)
        await hear(call, Audio(pcm(block), RATE, 1))
    await call.end()

    summary, replayed = json.loads(json.dumps(call.summary())), cli("replay", "calls/17", "--json").summary
    assert told == [("mic-clips", threading.current_thread())]
    assert "[call-17] The microphone is clipping" in caplog.text
    assert "[call-17] on_problem failed" in caplog.text
    assert set(summary) - set(replayed) == {"recordings"}
    assert (summary["name"], summary["recordings"]) == ("call-17", [str(Path("calls/17").absolute())])
    assert set(summary["problem"]) == set(replayed["problem"])
    (spell,) = summary["problems"]
    assert 5 < spell["from_s"] < 8 < spell["to_s"] == pytest.approx(summary["duration_s"], abs=0.02)
    assert summary["delay_ms"] == pytest.approx(replayed["delay_ms"], abs=1)


@simulated
async def test_a_change_of_format_records_on_in_a_second_folder(cli):
    call = Call(None, record="take")
    for rate in (16000, 8000):
        for _ in range(50):
            await asyncio.sleep(0.02)
            await hear(call, Audio(pcm(noise(rate // 50)), rate, 1))
    await call.end()
    rates = [
        cli("replay", folder, "--json").summary["sample_rate"] for folder in call.summary()["recordings"]
    ]
    assert rates == [16000, 8000]


@simulated
async def test_a_folder_that_is_gone_by_the_first_frame_does_not_end_the_call():
    call = Call(None, record="calls/17")
    Path("calls").touch()
    assert await hear(call, Audio(bytes(640), RATE, 1))
    assert call.summary()["recordings"] == []
    assert "not recorded" in call.summary()["warnings"][0]


@pytest.mark.parametrize(
    ("mic_rate", "played_channels", "cause"), [(RATE, 6, "has 6 channels"), (4000, 1, "rate is 4000")]
)
@simulated
async def test_a_canceller_that_cannot_be_made_passes_the_microphone_and_says_why(
    mic_rate, played_channels, cause, caplog
):
    call = Call(None, CallLog("call-17", (told := []).append), record="take")
    call.play(Audio(bytes(2 * played_channels * RATE), RATE, played_channels))
    for block in speech("near", 5, mic_rate).reshape(250, -1):
        await asyncio.sleep(0.02)
        assert await hear(call, Audio(pcm(block), mic_rate, 1)) == [pcm(block)]
    assert call.end() is None
    assert told == [call.stats.problem]
    assert told[0].cause == call.summary()["problem"]["cause"] == "canceller-failed"
    assert call.summary()["problems"][0]["to_s"] == pytest.approx(5, abs=0.2)
    assert caplog.text.count(cause) == caplog.text.count("[call-17] The echo canceller failed") == 1


@pytest.mark.parametrize(
    ("owner", "method", "from_s"),
    [
        (EchoCanceller, "__init__", 0),
        (EchoCanceller, "process", 2),
        (EchoCanceller, "queue_reference", 2),
        (MicClock, "_track_jitter", 2),
    ],
)
@simulated
async def test_a_fault_loses_no_frame_and_the_echo_goes_again_after_it(
    owner, method, from_s, monkeypatch, caplog
):
    far, call, heard = speech("far", 8), Call(None, record="take"), []
    break_method(monkeypatch, owner, method, lambda: from_s <= 0.02 * len(heard) < from_s + 1)
    call.play(Audio(pcm(far), RATE, 1))
    for block in (mic := echo(far)).reshape(-1, 320):
        await asyncio.sleep(0.02)
        (clean,) = await hear(call, Audio(pcm(block), RATE, 1))
        heard.append(clean)
    await call.end()
    assert ratio_db(mic, np.frombuffer(b"".join(heard), "<i2") / 32767, 6) > 40
    assert call.stats.problem is None
    assert [problem["cause"] for problem in call.summary()["problems"]] == ["canceller-failed"]
    assert caplog.text.count("Traceback") == 1
    assert f"a fault in {method}" in call.summary()["warnings"][0]
    assert not [thread for thread in threading.enumerate() if thread.name == "echocanceller-disk"]


@simulated
async def test_a_lasting_fault_is_tried_again_ever_more_rarely(monkeypatch):
    call, tries = Call(None), []
    break_method(monkeypatch, EchoCanceller, "__init__", lambda: not tries.append(1))
    for _ in range(600):
        await asyncio.sleep(0.1)
        assert await hear(call, Audio(bytes(3200), RATE, 1))
    assert 3 < len(tries) < 10


@pytest.mark.parametrize("odd", [Audio(b"\1\2\3", RATE, 1), Audio(bytes(640), 0, 1), Audio(b"", RATE, 1)])
@simulated
async def test_a_malformed_frame_comes_back_as_it_was_and_the_next_ones_are_cleaned(odd):
    call = Call(None)
    assert await hear(call, odd) == [odd.pcm]
    for _ in range(50):
        await asyncio.sleep(0.02)
        assert await hear(call, Audio(pcm(noise(320)), RATE, 1))
    assert call.stats.problem is None
    assert call.stats.time_s > 0.4
