"""Timing that keeps jumping, as over a network: guessed by the engine, or known from capture times."""

import numpy as np
import pytest
from pystoi import stoi

from echocanceller import EchoCanceller, InputError, TalkState, load_config
from echocanceller.simulation.rooms import convolve, ringing_room_response
from tests.engine.calls import FILTER_ALONE, RATE, clean, echo, noise, only, ratio_db, span, speech, watch

FAR, PACKET = speech("far", 12), RATE // 50


def loudest_s(sound, from_s, to_s):
    return from_s + np.argmax(np.convolve(span(sound, from_s, to_s) ** 2, np.ones(3200), "same")) / RATE


def with_gaps(sound, gap_s):
    """Silence is put into three loud syllables."""
    for from_s in (8, 6, 4):
        sound = np.insert(
            sound, round(loudest_s(sound, from_s, from_s + 1) * RATE), np.zeros(round(gap_s * RATE))
        )
    return sound[: len(FAR)]


def without_packets(sound, packets):
    return np.pad(np.delete(sound.reshape(-1, PACKET), packets, 0).ravel(), (0, len(packets) * PACKET))


def ringing(played):
    return convolve(played, ringing_room_response(RATE, delay_ms=300, rt60_s=0.4)) + noise(len(played))


STREAMS = {
    "the player runs dry": (echo(with_gaps(FAR, 0.0613), delay_ms=200), FAR),
    "the player runs dry in a room that rings": (ringing(with_gaps(FAR, 0.1)), FAR),
    "the reference has gaps": (echo(FAR, delay_ms=500), with_gaps(FAR, 0.08)),
    "packets are lost": (without_packets(echo(FAR, delay_ms=300), [210, 330, 450]), FAR),
}


@pytest.mark.parametrize("name", STREAMS)
def test_jumps_leak_little_and_pass_for_no_voice(name):
    mic, reference = STREAMS[name]
    assert ratio_db(mic, clean(mic, reference), 2, 11) > 25
    history = watch(mic, reference, "voice-agent")
    assert not any(stats.talk_state in (TalkState.NEAR, TalkState.BOTH) for stats in history)
    assert history[-1].delay_jumps >= 3


@pytest.mark.parametrize("name", STREAMS)
def test_a_voice_is_not_muted_over_a_jump(name):
    (mic, reference), voice = STREAMS[name], only(speech("near", 12), 3, 10)
    assert stoi(voice, clean(mic + voice, reference), RATE) > 0.93


@pytest.mark.parametrize("jump_ms", [-130, -20, 7.3, 40, 180])
def test_a_jump_is_followed_within_60_ms_and_the_room_is_kept(jump_ms):
    before = echo(FAR, delay_ms=200)
    after = np.roll(before, round(jump_ms * RATE / 1000))
    at_s = loudest_s(np.minimum(before**2, after**2), 6, 8)
    mic = np.r_[span(before, 0, at_s), span(after, at_s)]
    assert watch(mic, FAR)[round(100 * at_s) + 6].delay_ms == pytest.approx(200 + jump_ms, abs=0.3)
    assert ratio_db(mic, clean(mic, FAR, FILTER_ALONE), at_s + 0.15, at_s + 1) > 28


@pytest.mark.parametrize("gain", [0.3, 1, 3])
def test_a_voice_causes_no_jump(gain):
    """Not even the same talker's."""
    voice = gain * speech("far", 12, from_s=30) * (np.arange(len(FAR)) % RATE > RATE // 2)
    assert watch(echo(FAR, delay_ms=250) + only(voice, 2, 12), FAR)[-1].delay_jumps == 0


def stream(canceller, mic, kept, start_s=1000.0):
    packets = mic.reshape(-1, PACKET)
    out = [canceller.process(packets[n], at_s=start_s + n * PACKET / RATE) for n in kept]
    return packets[kept].ravel(), np.concatenate(out)


@pytest.mark.parametrize("reference_rate", [16000, 24000])
@pytest.mark.parametrize("lost", [range(205, 600, 21), range(200, 215), range(200, 400)], ids=len)
def test_a_gap_that_capture_times_show_costs_no_echo(lost, reference_rate):
    canceller = EchoCanceller(RATE, reference_rate=reference_rate)
    canceller.queue_reference(speech("far", 12, reference_rate))
    mic, out = stream(canceller, echo(FAR, delay_ms=60), [n for n in range(600) if n not in lost])
    assert ratio_db(mic, out, 3) > 40
    assert (canceller.stats.delay_jumps, canceller.stats.problem) == (0, None)


def test_gaps_leave_the_output_as_long_and_as_late_as_ever():
    canceller = EchoCanceller(RATE, load_config(None, {"high_pass.cutoff_hz": 0}))
    kept = np.flatnonzero(np.random.default_rng(0).random(200) > 0.3)
    mic, out = stream(canceller, noise(200 * PACKET, -30), kept)
    assert out[canceller.latency_samples :] == pytest.approx(mic[: -canceller.latency_samples], abs=1e-5)


def test_a_capture_time_that_steps_back_reads_the_reference_again():
    canceller = EchoCanceller(RATE)
    canceller.queue_reference(FAR)
    for at_s in (5.0, 5.502, 5.802):
        canceller.process(np.zeros(RATE // 2), at_s=at_s)
    assert canceller.queued_s == pytest.approx(12 - 1.3)
    with pytest.raises(InputError, match="at_s"):
        canceller.process(np.zeros(10), at_s=np.nan)


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_a_microphones_channels_are_mixed(dtype):
    mic = np.stack([echo(FAR, seed) for seed in range(3)], axis=1)[: 2 * RATE]
    scale = 32768 if dtype == np.int16 else 1
    out = EchoCanceller(RATE).process((mic * scale).astype(dtype), FAR[: 2 * RATE])
    assert out.dtype == dtype
    assert out / scale == pytest.approx(
        EchoCanceller(RATE).process(mic.mean(axis=1), FAR[: 2 * RATE]), abs=1e-3
    )
