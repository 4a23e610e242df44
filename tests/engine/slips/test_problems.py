"""`stats.problem` names each cause, with its figure, and clears once it is mended."""

import logging
import queue

import numpy as np
import pytest
import soxr

from echocanceller import EchoCanceller, Health, ProblemCause, load_config
from tests.engine.calls import RATE, echo, noise, only, scrambled, span, speech
from tests.engine.slips.plumbing import Call, blocks, clumped, held_up


def paired(mic, reference, canceller=None):
    """Each cause that shows, with the first time and problem."""
    canceller, seen = canceller or EchoCanceller(RATE, "low-cpu"), {}
    for start in range(0, len(mic), RATE // 4):
        canceller.process(mic[start : start + RATE // 4], reference[start : start + RATE // 4])
        if problem := canceller.stats.problem:
            seen.setdefault(problem.cause, (start / RATE, problem))
    return seen


def the_only(seen, cause, within_s):
    assert list(seen) == [cause]
    at_s, problem = seen[cause]
    assert at_s <= within_s
    return problem


@pytest.mark.parametrize("late_ms", [40, 130, 300, 2500, 3800])
@pytest.mark.parametrize("separately", [False, True])
def test_a_reference_that_comes_after_its_echo(late_ms, separately):
    far, late_s = speech("far", 16), (late_ms + 20) / 1000
    mic = echo(far, delay_ms=20)
    if separately:
        seen = Call(blocks("play", far, lambda t: t + late_s), blocks("hear", mic)).problems
    else:
        seen = paired(mic, np.pad(far, (round(late_s * RATE), 0))[: len(far)])
    assert the_only(
        seen, ProblemCause.REFERENCE_LATE, 11 if late_ms <= 2500 else 15
    ).delay_ms == pytest.approx(-late_ms, abs=22)


def test_clumps_that_always_come_after_they_were_played():
    far = speech("far", 10)
    call = Call(blocks("play", far, clumped(0, 10, 0.5)), blocks("hear", echo(far, delay_ms=60)))
    assert the_only(call.problems, ProblemCause.REFERENCE_LATE, 6).delay_ms == pytest.approx(-420, abs=40)


@pytest.mark.parametrize("held_s", [0.8, 1.5, 3, 9])
def test_one_hold_up_is_not_a_late_reference(held_s):
    far = speech("far", held_s + 8)
    call = Call(blocks("play", far, held_up(3, 3 + held_s)), blocks("hear", echo(far)))
    assert ProblemCause.REFERENCE_LATE not in call.problems
    assert call.removed_db(held_s + 6) > 35


def test_one_hold_up_is_not_a_late_reference_while_the_search_is_running():
    far = speech("far", 12)
    assert not Call(blocks("play", far, held_up(3, 6)), blocks("hear", scrambled(echo(far)))).problems


@pytest.mark.parametrize("true_hz", [8000, 22050, 24000, 44100, 48000])
@pytest.mark.parametrize("separately", [False, True])
def test_a_reference_at_another_rate(true_hz, separately):
    far = speech("far", 12, true_hz)
    mic = echo(soxr.resample(far, true_hz, RATE), delay_ms=60)
    if separately:
        seen = Call(blocks("play", far, rate=true_hz), blocks("hear", mic)).problems
    else:
        seen = paired(mic, np.resize(np.pad(far, (0, len(mic))), len(mic)))
    problem = the_only(seen, ProblemCause.WRONG_RATE, 10)
    assert problem.rate_hz == true_hz
    assert f"reference_rate={true_hz}" in problem.message


@pytest.mark.parametrize(("delay_ms", "max_ms"), [(300, 100), (1400, 1000), (7000, 1000)])
def test_an_echo_later_than_the_search_reaches(delay_ms, max_ms):
    far, canceller = speech("far", 12), EchoCanceller(RATE, load_config("low-cpu", {"delay.max_ms": max_ms}))
    mic = np.pad(echo(far, delay_ms=10), ((delay_ms - 10) * RATE // 1000, 0))[: len(far)] + noise(len(far))
    problem = the_only(paired(mic, far, canceller), ProblemCause.DELAY_TOO_LONG, delay_ms / 1000 + 3)
    assert problem.delay_ms == pytest.approx(delay_ms, abs=5)


@pytest.mark.parametrize(
    ("shift_s", "cause"), [(-0.3, ProblemCause.REFERENCE_LATE), (3.5, ProblemCause.DELAY_TOO_LONG)]
)
def test_a_slip_after_a_long_calm_is_named_from_the_little_that_was_kept(shift_s, cause):
    canceller, far = EchoCanceller(RATE, "low-cpu"), scrambled(speech("far", 44))
    mic = echo(far)
    assert not paired(mic[: 30 * RATE], far[: 30 * RATE], canceller)
    store = canceller._paired.store
    assert store.end - store.start <= 6 * RATE
    seen = paired(np.roll(mic, round(shift_s * RATE))[30 * RATE :], far[30 * RATE :], canceller)
    assert seen[cause][0] <= 6


def test_following_the_advice_clears_the_problem():
    far, canceller = speech("far", 12), EchoCanceller(RATE, "low-cpu")
    mic = echo(far, delay_ms=1400)
    paired(span(mic, 0, 6), span(far, 0, 6), canceller)
    advised_ms = int(canceller.stats.problem.message.split()[-1].rstrip("."))
    canceller.reconfigure(load_config("low-cpu", {"delay.max_ms": advised_ms}))
    paired(span(mic, 6), span(far, 6), canceller)
    assert canceller.stats.problem is None
    assert canceller.stats.delay_ms == pytest.approx(1400, abs=5)


def test_a_long_delay_that_each_queued_answer_starts_with_is_named():
    """Up to twice `delay.max_ms`, each answer is found and cancelled."""
    answer, starts_s = speech("far", 5), (0, 9)
    played = np.r_[answer, np.zeros(4 * RATE, np.float32), speech("near", 5), np.zeros(3 * RATE, np.float32)]
    events = [(t, "play", span(played, t, t + 5)) for t in starts_s]
    call = Call(events, blocks("hear", echo(played, delay_ms=2500)))
    assert the_only(call.problems, ProblemCause.DELAY_TOO_LONG, 15).delay_ms == pytest.approx(2500, abs=25)
    call = Call(events, blocks("hear", echo(played, delay_ms=1500)))
    assert not call.problems and call.removed_db(9) > 20


def test_no_reference_and_one_that_breaks_off():
    far = speech("far", 22)
    mic = echo(far)
    the_only(Call(blocks("hear", mic)).problems, ProblemCause.NO_REFERENCE, 7)
    cut_s = np.argmax(np.abs(span(far, 2, 4))) / RATE + 2
    played = [(0, "play", span(far, 0, cut_s))]
    the_only(Call(played, blocks("hear", mic)).problems, ProblemCause.NO_REFERENCE, 18)
    # A user who interrupts, and then talks for long.
    assert not Call([(0, "play", far), (cut_s, "clear", None)], blocks("hear", mic)).problems


def test_a_reference_of_nothing_but_zeros_is_named_only_after_a_long_time():
    near = speech("near", 60)
    at_s, _ = paired(near, 0 * near)[ProblemCause.NO_REFERENCE]
    assert at_s >= 30


@pytest.mark.parametrize("value", [0, 0.2, np.nan])
def test_a_silent_microphone(value):
    far, canceller = speech("far", 10), EchoCanceller(RATE, "low-cpu")
    mic = echo(far)
    span(mic, 2, 7)[:] = value
    the_only(paired(mic, far, canceller), ProblemCause.MIC_SILENT, 5.5)
    assert canceller.stats.problem is None


def test_a_clipping_microphone():
    far = speech("far", 6)
    mic = echo(far)
    the_only(paired(np.clip(mic / mic.std() / 2.5, -1, 1), far), ProblemCause.MIC_CLIPS, 3)
    mic[RATE : RATE + 10] = 1  # One knock.
    assert not paired(mic, far)


def test_a_queue_that_only_grows():
    """Stereo is queued as mono, twice as much as the microphone uses, and there is no echo to tell by."""
    far = speech("far", 48)
    call = Call(blocks("play", far, lambda t: t / 2), blocks("hear", speech("near", 24) + noise(24 * RATE)))
    the_only(call.problems, ProblemCause.QUEUE_GROWS, 22)


def test_a_queue_that_is_never_read():
    canceller = EchoCanceller(RATE)
    with pytest.raises(queue.Full):
        for _ in range(70):
            canceller.queue_reference(speech("far", 1))
    assert canceller.stats.problem.cause == ProblemCause.QUEUE_GROWS


def test_a_long_answer_that_comes_faster_than_it_plays_is_no_problem():
    far = speech("far", 48)
    assert not Call(blocks("play", far, lambda t: t / 2), blocks("hear", span(echo(far), 0, 24))).problems


def test_no_echo_at_all_is_no_problem():
    far, near = speech("far", 20), speech("near", 20)
    assert not paired(near + noise(len(far)), far)
    assert not paired(only(near, 0, 5), only(far, 0, 4))  # A noise gate.


def test_each_cause_is_logged_once(caplog):
    far, canceller = speech("far", 16), EchoCanceller(RATE, "low-cpu")
    mic = echo(far)
    span(mic, 1, 6)[:] = span(mic, 8, 13)[:] = 0
    with caplog.at_level(logging.WARNING, "echocanceller.problem"):
        seen = paired(mic, far, canceller)
    assert caplog.messages == [seen[ProblemCause.MIC_SILENT][1].message]


def pieces(far):
    """Sound at 8 kHz is handed over as 16 kHz, and each block is made up with silence."""
    return np.pad(soxr.resample(far, RATE, RATE // 2).reshape(-1, 160), ((0, 0), (0, 160))).ravel()


@pytest.mark.parametrize("from_s", [0, 5])
def test_an_echo_that_stays_for_no_known_cause(from_s):
    far, canceller = speech("far", 18), EchoCanceller(RATE)
    mic, reference = echo(far, delay_ms=200), far.copy()
    span(reference, from_s, from_s + 7)[:] = pieces(span(far, from_s, from_s + 7))
    the_only(paired(mic, reference, canceller), ProblemCause.UNKNOWN, from_s + 5)
    assert (canceller.stats.problem, canceller.stats.health) == (None, Health.CANCELLING)


def mu_law(sound):
    code = np.rint(127 * np.log1p(255 * np.abs(sound)) / np.log(256)).astype(np.uint8)
    return ~(code | (sound < 0).astype(np.uint8) << 7)


MISREAD = {
    "mu-law": lambda x: np.resize(mu_law(x).view("<i2"), len(x)),
    "big-endian": lambda x: np.rint(32767 * x).astype(">i2").view("<i2"),
    "float32 as int16": lambda x: x.view("<i2")[: len(x)],
    "unsigned 8-bit": lambda x: np.resize(np.rint(128 + 127 * x).astype(np.uint8).view("<i2"), len(x)),
    "NaN": lambda x: x * np.nan,
}


@pytest.mark.parametrize("misread", MISREAD)
@pytest.mark.parametrize("reference_rate", [None, 8000, 24000])
def test_a_reference_that_is_not_decoded_sound(misread, reference_rate):
    mic, reference = echo(speech("far", 4)), MISREAD[misread](speech("far", 4, reference_rate or RATE))
    if reference_rate:
        canceller = EchoCanceller(RATE, "low-cpu", reference_rate=reference_rate)
        seen = Call([(0, "play", reference)], blocks("hear", mic), canceller=canceller).problems
    else:
        seen = paired(mic, reference)
    the_only(seen, ProblemCause.BAD_REFERENCE, 3)


def test_loud_noise_that_is_really_played_is_no_problem():
    far = np.random.default_rng(0).uniform(-1, 1, 6 * RATE).astype(np.float32)
    assert not paired(echo(far / 4), far)


@pytest.mark.parametrize("scale", [2**15, 2**23, 2**31])
@pytest.mark.parametrize("signal", ["microphone", "reference"])
def test_floats_at_an_integers_scale(scale, signal):
    far = speech("far", 4)
    mic, reference = (echo(far) * scale, far) if signal == "microphone" else (echo(far), far * scale)
    canceller = EchoCanceller(RATE, "low-cpu")
    assert paired(mic, reference, canceller)[ProblemCause.WRONG_SCALE][0] <= 1.5
    assert canceller.stats.problem.message.startswith(f"The {signal}'s samples")


SECOND_MICROPHONES = {
    "a copy": lambda voice, mic: mic,
    "a quieter copy": lambda voice, mic: mic / 10,
    "the other of a pair": lambda voice, mic: np.roll(mic, -3) + noise(len(mic), -60, 5),
    "one further off": lambda voice, mic: echo(voice, 1, delay_ms=6),
    "one nearer": lambda voice, mic: echo(voice, 2, delay_ms=2),
}


@pytest.mark.parametrize("kind", SECOND_MICROPHONES)
def test_a_microphone_as_the_reference(kind):
    voice = speech("near", 8)
    mic = echo(voice, delay_ms=4)
    the_only(paired(mic, SECOND_MICROPHONES[kind](voice, mic)), ProblemCause.REFERENCE_IS_MIC, 5)


def test_an_echo_with_no_delay_is_not_a_second_microphone():
    far = speech("far", 8)
    assert not paired(echo(far, delay_ms=0), far)
    # Even a bare copy is an echo, once someone has been heard whom the reference lacks.
    canceller = EchoCanceller(RATE, "low-cpu")
    paired(only(far, 0, 4) / 2 + only(speech("near", 8), 4, 8), only(far, 0, 4), canceller)
    assert canceller.stats.problem is None
