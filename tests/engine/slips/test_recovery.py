"""Separate calls recover within 3 s from any slip, and never move without cause."""

import numpy as np
import pytest
import soxr

from echocanceller import EchoCanceller, load_config
from echocanceller.engine.slips.search import EchoSearch
from tests.engine.calls import RATE, echo, noise, only, ratio_db, scrambled, span, speech
from tests.engine.slips.plumbing import Call, blocks, clumped, held_up, lost

SETTLE_S, ENOUGH_DB = 3, 35


def heard(far, seed=0, delay_ms=60, rate=RATE):
    return echo(far, seed, rate, delay_ms=delay_ms, rt60_s=0.15)


def recovered(call, trouble_ends_s):
    return call.removed_db(trouble_ends_s + SETTLE_S) > ENOUGH_DB


@pytest.mark.parametrize("seed", range(12))
def test_random_schedules_of_delay_loss_and_bursts(seed):
    random = np.random.default_rng(seed)
    far, schedules, at_s = speech("far", 36, from_s=random.uniform(0, 20)), {"play": [], "hear": []}, 0.0
    for _ in range(random.integers(1, 4)):
        from_s = at_s + random.uniform(0, 3) * (random.random() < 0.8)
        at_s = from_s + np.exp(random.uniform(np.log(0.05), np.log(5)))
        faults = lost(from_s, at_s), held_up(from_s, at_s), clumped(from_s, at_s, random.uniform(0.1, 1))
        schedules[random.choice(["play", "hear"])].append(faults[random.integers(3)])
    ahead_s = random.choice([0, 0, 0.3, 4])  # The player has a buffer of its own, which is kept this full.

    def when(kind):
        def at(t):
            for schedule in schedules[kind]:
                t = t if t is None else schedule(t)
            return t if t is None or kind == "hear" else max(t - ahead_s, 0)

        return at

    far = span(far, 0, at_s + ahead_s + SETTLE_S + 4)
    mic = heard(far, seed, random.uniform(10, 300))
    call = Call(blocks("play", far, when("play")), blocks("hear", mic, when("hear")))
    assert recovered(call, at_s)
    assert call.canceller.stats.problem is None


@pytest.mark.parametrize(
    ("rate", "reference_rate", "channels"), [(8000, 8000, 1), (16000, 24000, 1), (44100, 44100, 2)]
)
def test_a_microphone_that_opens_late_at_other_rates(rate, reference_rate, channels):
    far = speech("far", 10, reference_rate)
    mic = heard(soxr.resample(far, reference_rate, rate), rate=rate)
    canceller = EchoCanceller(rate, reference_rate=reference_rate, reference_channels=channels)
    played = blocks("play", np.stack([far, -far][:channels], axis=1), rate=reference_rate)
    assert recovered(Call(played, blocks("hear", mic, lost(0, 1.5), rate), canceller=canceller), 1.5)


def test_a_slip_of_twenty_seconds_either_way():
    far = speech("far", 32)
    mic = heard(far)
    assert recovered(Call(blocks("play", far), blocks("hear", mic, lost(4, 24))), 24)
    # Twenty seconds of other sound are played without being queued, while the rest waits in the queue.
    played = np.r_[span(far, 0, 4), speech("near", 20), span(far, 4, 12)]
    assert recovered(Call([(0, "play", far)], blocks("hear", heard(played))), 24)


def test_a_player_flushed_without_the_queue():
    first, second = speech("far", 14), speech("near", 8)
    mic = heard(np.r_[span(first, 0, 4), np.zeros(2 * RATE, np.float32), second])
    call = Call([(0, "play", first), (6, "play", second)], blocks("hear", mic))
    assert recovered(call, 6)
    assert call.moves == 1


def test_a_player_that_skips_queued_silence():
    """The engine reads that silence, and so has no way to see that it has lost the echo."""
    first, second = speech("far", 4), speech("near", 8)
    queued = np.r_[first, np.zeros(20 * RATE, np.float32), second]
    assert recovered(Call([(0, "play", queued)], blocks("hear", heard(np.r_[first, second]))), 4.5)


def test_a_loop_is_not_moved_along_when_the_room_changes():
    far = np.resize(speech("far", 1.7), 14 * RATE)
    mic = np.concatenate([span(heard(far, seed), 3 * seed, 3 * seed + 3) for seed in range(4)])
    assert Call([(0, "play", far)], blocks("hear", mic + speech("near", 12))).moves == 0


def test_the_echo_path_is_kept_across_a_move():
    """Just after the move the filter removes far more than one that has just started."""
    far, config = speech("far", 12), load_config(None, {"suppressor.enabled": False})
    mic = heard(far)
    call = Call(blocks("play", far), blocks("hear", mic, lost(8, 8.5)), canceller=EchoCanceller(RATE, config))
    start = lost(0, call.first_move_s)
    fresh = Call(
        blocks("play", far, start), blocks("hear", mic, start), canceller=EchoCanceller(RATE, config)
    )
    window = call.first_move_s + 0.4, call.first_move_s + 1
    assert call.removed_db(*window) > max(fresh.removed_db(*window) + 6, 20)


def test_a_fixed_delay_is_restored():
    far, config = speech("far", 10), load_config("low-cpu", {"delay.fixed_ms": 60})
    call = Call(
        blocks("play", far), blocks("hear", heard(far), lost(3, 3.3)), canceller=EchoCanceller(RATE, config)
    )
    assert recovered(call, 3.3)


def test_a_faster_player_is_followed_without_a_move():
    far = speech("far", 70)
    mic = soxr.resample(heard(far, delay_ms=35), RATE, RATE * (1 - 600e-6), "VHQ")
    call = Call(blocks("play", far, lambda t: t - 0.02), blocks("hear", mic, lambda t: t / (1 - 600e-6)))
    assert min(call.removed_db(t, t + 10) for t in range(20, 70, 10)) > ENOUGH_DB
    assert call.moves == 0
    assert call.canceller.queued_s < 0.05


def test_silence_from_a_faster_clock_neither_fills_the_queue_nor_loses_the_next_answer():
    """The clock is 40% fast, for hours of drift in two minutes."""
    canceller, second = EchoCanceller(8000, "low-cpu"), noise(8000)
    for _ in range(140):
        canceller.queue_reference(np.zeros(11200))
        canceller.process(second)
    assert 10 < canceller.queued_s < 35
    far = speech("far", 8, 8000)
    call = Call(
        blocks("play", far, rate=8000), blocks("hear", heard(far, rate=8000), rate=8000), canceller=canceller
    )
    assert recovered(call, 0)


def test_an_echo_with_no_steady_phase_is_found_by_its_envelope():
    far = speech("far", 18)
    mic = scrambled(heard(far))
    call = Call(blocks("play", far, lambda t: t - 0.1), blocks("hear", mic, lost(0, 2)))
    assert call.moves == 1
    assert call.canceller.stats.delay_ms is not None
    assert call.canceller.queued_s < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_an_echo_too_faint_for_one_match_is_found_by_two(seed):
    far = speech("far", 12, from_s=12 * seed)
    mic = scrambled(heard(far, seed), seed)
    mic += noise(len(mic), 7, seed) * mic.std()
    call = Call([(0, "play", far)], blocks("hear", 0.05 * mic / mic.std(), lost(0, 2)))
    assert call.moves == 1
    assert call.canceller.queued_s < 0.3


@pytest.mark.parametrize(("reflection_ms", "gain"), [(60, 0.9), (90, 0.8), (120, 0.8), (140, 0.6)])
def test_a_reflection_that_stays_within_reach_does_not_hide_a_slip(reflection_ms, gain):
    far = speech("far", 12)
    mic = heard(far, delay_ms=40) + gain * heard(far, 1, delay_ms=40 + reflection_ms)
    call = Call([(0, "play", far)], blocks("hear", mic, lost(4, 4.08)), canceller=EchoCanceller(RATE))
    assert call.moves == 1
    assert call.removed_db(4.08 + SETTLE_S) > 30


@pytest.mark.parametrize(("reflection_ms", "lost_s"), [(110, 0.08), (140, 0.12), (200, 0.08), (300, 0.16)])
def test_a_slip_that_leaves_only_a_reflection_to_cancel_is_mended_or_reported(reflection_ms, lost_s):
    far = speech("far", 12)
    mic = heard(far, delay_ms=40) + heard(far, 1, delay_ms=40 + reflection_ms)
    call = Call([(0, "play", far)], blocks("hear", mic, lost(4, 4 + lost_s)), canceller=EchoCanceller(RATE))
    assert call.removed_db(9) > 30 or any(at_s < 9 for at_s, _ in call.problems.values())


def _sounds(kind):
    time_s, far, near = np.arange(20 * RATE) / RATE, speech("far", 20), speech("near", 20)
    pitch = np.cumsum(220 * 2 ** (np.array([0, 4, 7, 12])[(4 * time_s).astype(int) % 4] / 12)) / RATE
    tune = sum(0.05 / k * np.sin(2 * np.pi * k * pitch) for k in range(1, 6)) * np.exp(-(4 * time_s % 1) * 3)
    tone, loop = 0.1 * np.sin(2 * np.pi * 440 * time_s), np.resize(span(far, 0, 1.7), len(far))
    return {
        "loop": (loop, heard(loop) / 3 + near),
        "tune": (tune, heard(tune) / 3 + near),
        "tone": (tone, heard(tone) + near),
        "the same tone, unrelated": (tone, np.roll(tone, 777) * (time_s % 3 < 2) + noise(len(far))),
        "double talk": (far, heard(far) / 5 + near),
        "headphones": (far, near + noise(len(far))),
        "headphones, one talker at both ends": (far, speech("far", 20, from_s=22) + noise(len(far))),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        "loop",
        "tune",
        "tone",
        "the same tone, unrelated",
        "double talk",
        "headphones",
        "headphones, one talker at both ends",
    ],
)
def test_it_never_moves_without_cause(kind):
    far, mic = _sounds(kind)
    call = Call([(0, "play", far)], blocks("hear", mic))
    assert (call.moves, call.problems) == (0, {})


def test_gaps_between_answers_and_a_repeated_answer_are_no_slips():
    answer, starts_s = speech("far", 1.5), (0, 1.9, 4.5, 6.1, 10, 12)
    played = sum(np.roll(np.pad(answer, (0, round(13.5 * RATE))), round(t * RATE)) for t in starts_s)
    mic = heard(played) / 5 + speech("near", 15)
    call = Call([(t, "play", answer) for t in starts_s], blocks("hear", mic))
    assert (call.moves, call.problems) == (0, {})


def test_a_voice_that_is_sent_back_is_not_moved_to():
    """What reaches the microphone first is not echo, even when it then waits in the queue."""
    near = only(speech("near", 14), 0, 13) + noise(14 * RATE)
    call = Call(blocks("play", np.roll(near, RATE // 2), lambda t: max(t - 0.2, 0)), blocks("hear", near))
    assert call.moves == 0
    assert abs(call.removed_db(4)) < 1


def test_nothing_is_searched_while_the_echo_is_removed(monkeypatch):
    far, canceller = speech("far", 14), EchoCanceller(RATE)
    mic = heard(far)
    canceller.queue_reference(far)
    canceller.process(span(mic, 0, 3))
    monkeypatch.setattr(EchoSearch, "find", lambda *_: pytest.fail("searched"))
    canceller.process(span(mic, 3))


def test_recovery_does_not_depend_on_how_the_microphone_is_cut():
    far, outputs = speech("far", 9), []
    mic = span(heard(far), 1)
    for cuts in ([], np.sort(np.random.default_rng(0).integers(len(mic), size=300))):
        canceller = EchoCanceller(RATE)
        canceller.queue_reference(far)
        outputs.append(np.concatenate([canceller.process(piece) for piece in np.split(mic, cuts)]))
    assert np.array_equal(*outputs)
    assert ratio_db(mic, outputs[0], SETTLE_S) > ENOUGH_DB


def test_the_queues_length_can_be_read_and_reset_empties_it():
    canceller = EchoCanceller(RATE, reference_channels=2)
    canceller.queue_reference(np.zeros((3 * RATE, 2)))
    canceller.process(np.zeros(RATE // 2))
    assert canceller.queued_s == 2.5
    canceller.reset()
    assert canceller.queued_s == 0
