"""What amplifiers, loopback channels, players and telephone lines do to the two signals."""

import numpy as np
import pytest
from pystoi import stoi
from scipy import signal

from echocanceller import EchoCanceller, Health, ProblemCause
from echocanceller.simulation.rooms import convolve, ringing_room_response
from tests.engine.calls import FILTER_ALONE, RATE, clean, echo, noise, only, ratio_db, span, speech, watch

FAR, NEAR = speech("far", 10), speech("near", 10)
TIME_S = np.arange(len(FAR), dtype=np.float32) / RATE


def ringing(played, delay_ms=40, seed=0):
    room = ringing_room_response(RATE, seed=seed, delay_ms=delay_ms, rt60_s=0.4)
    return convolve(played, room) + noise(len(played), -70)


def causes(mic, reference):
    seen = set()
    canceller = EchoCanceller(RATE, "low-cpu", on_problem=lambda problem: seen.add(problem.cause))
    for start in range(0, len(mic), RATE // 4):
        canceller.process(mic[start : start + RATE // 4], reference[start : start + RATE // 4])
    return seen


@pytest.mark.parametrize(
    ("tones_hz", "on_s", "period_s", "delay_ms"),
    [((440, 480), 2, 3, 250), ((425,), 1, 2, 120), ((400, 450), 0.4, 0.6, 330), ((350, 440), 6, 6, 80)],
)
def test_speech_after_a_signalling_tone(tones_hz, on_s, period_s, delay_ms):
    tone = sum(0.1 * np.sin(2 * np.pi * hertz * TIME_S) for hertz in tones_hz) * (TIME_S % period_s < on_s)
    far = np.where(TIME_S < 6, tone, FAR).astype(np.float32)
    mic = ringing(far, delay_ms)
    history = watch(mic, far, "voice-agent")
    assert ratio_db(mic, clean(mic, far), 6) > 20
    assert not any(stats.talk_state in ("near", "both") or stats.problem for stats in history)
    assert (history[-1].delay_jumps, history[-1].delay_ms) == (0, pytest.approx(delay_ms, abs=3))


@pytest.mark.parametrize("change_db", [-20, -6, 10])
@pytest.mark.parametrize("before_the_room", [True, False])
def test_a_change_of_level_is_followed_under_a_voice_and_the_room_is_kept(change_db, before_the_room):
    gain, voice = np.where(TIME_S < 7, 1, 10 ** (change_db / 20)).astype("f4"), only(NEAR, 7.1, 10) / 2
    heard = (ringing(FAR * gain) if before_the_room else ringing(FAR) * gain) / 2
    left = clean(heard + voice, FAR, FILTER_ALONE) - clean(voice, 0 * FAR, FILTER_ALONE)
    # Left to itself the filter's estimate would be 19 dB above the echo at -20 dB.
    assert ratio_db(heard, left, 7.4, 9) > (3 if change_db == -20 else 10)
    canceller = EchoCanceller(RATE)
    gains_db = []
    for window in (slice(0, 7 * RATE), slice(7 * RATE, 8 * RATE)):
        canceller.process((heard + voice)[window], FAR[window])
        gains_db.append(10 * np.log10(np.sum(convolve(FAR, canceller.echo_path()[:, 0]) ** 2)))
    assert gains_db[1] - gains_db[0] == pytest.approx(change_db, abs=2)
    assert (canceller.stats.health, canceller.stats.delay_jumps) == (Health.CANCELLING, 0)


def test_a_command_right_behind_a_duck_is_clearer_than_with_no_canceller():
    voice = only(NEAR, 7.1, 10) / 2
    mic = ringing(3 * FAR * np.where(TIME_S < 7, 1, 0.1).astype("f4")) + voice
    before, after = (stoi(span(voice, 7.1, 9), span(x, 7.1, 9), RATE) for x in (mic, clean(mic, FAR)))
    assert after > before


def test_the_echo_does_not_return_when_a_duck_ends():
    mic = ringing(FAR * np.where((TIME_S > 4) & (TIME_S < 7), 0.1, 1).astype("f4"))
    assert ratio_db(mic, clean(mic, FAR), 7) > 25


@pytest.mark.parametrize("lags_s", [(0.3, 0.85, 0.4), (0.9, 0.35, 1.35), (1.3, 0.5, 1.1)])
def test_each_answer_of_a_player_that_starts_afresh_is_found(lags_s):
    answers, played = speech("far", 12).reshape(3, -1), np.zeros((3, 6 * RATE), np.float32)
    for row, answer, lag_s in zip(played, answers, lags_s, strict=True):
        row[round(lag_s * RATE) :][: len(answer)] = answer
    canceller, removed_db = EchoCanceller(RATE, "voice-agent"), []
    for answer, mic in zip(answers, echo(played.ravel(), delay_ms=5).reshape(3, -1), strict=True):
        canceller.queue_reference(answer)
        removed_db.append(ratio_db(mic, canceller.process(mic)))
    assert min(removed_db[1:]) > 30
    assert canceller.stats.problem is None


@pytest.mark.parametrize(("cutoff_hz", "delay_ms"), [(600, 2), (700, 0.5), (900, 1)])
def test_a_dry_echo_just_behind_a_loopback_is_no_second_microphone(cutoff_hz, delay_ms):
    """The room adds nothing to tell it by, but the loudspeaker has no bass."""
    loudspeaker = signal.butter(2, cutoff_hz, "highpass", fs=RATE, output="sos")
    mic = np.roll(signal.sosfilt(loudspeaker, FAR), round(delay_ms * RATE / 1000)) + noise(len(FAR), -85)
    assert not causes(mic, FAR)


@pytest.mark.parametrize(("gain", "late_samples"), [(0.03, 0), (-0.1, 2), (0.01, -1)])
def test_a_microphone_that_leaks_into_the_loopback_is_named(gain, late_samples):
    far = only(FAR, 0, 5)
    mic = echo(far, delay_ms=2) + only(NEAR, 6, 10)
    leak = gain * np.roll(mic, late_samples)
    assert causes(mic, far + leak + noise(len(far), -90, 1)) == {ProblemCause.REFERENCE_IS_MIC}
    assert not causes(mic, far + noise(len(far), -70, 1))


OVERLOADS = {
    "at -6 dBFS": lambda x: x.clip(-1, 1) / 2,
    "at -20 dBFS": lambda x: x.clip(-1, 1) / 10,
    "on one side": lambda x: x.clip(None, 1) / 5,
    "softly": lambda x: np.tanh(3 * x) / 2,
    "before a resampler": lambda x: signal.resample_poly(signal.resample_poly(x, 3, 1).clip(-1, 1), 1, 3) / 2,
}


@pytest.mark.parametrize("kind", OVERLOADS)
def test_an_overload_below_full_scale_is_named(kind):
    mic = echo(FAR)
    assert ProblemCause.MIC_CLIPS in causes(OVERLOADS[kind](0.4 * mic / mic.std()), FAR)


@pytest.mark.parametrize("period_s", [0.2, 1.1, 20])
def test_loud_tones_are_no_overload(period_s):
    tone = 0.5 * np.sin(2 * np.pi * 440 * TIME_S) * (TIME_S % period_s < period_s / 2)
    assert not causes(echo(FAR) + tone, FAR)


CLOCKS = {
    "milliseconds": (lambda t: 1000 * t, True),
    "samples": (lambda t: RATE * t, True),
    "constant": (lambda t: 17.0, True),
    "backwards": (lambda t: -t, True),
    "wrapping": (lambda t: t % 1.5, False),
    "reset": (lambda t: t + 5000 * (t < 3), False),
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_capture_times_that_make_no_sense_cost_no_echo(kind):
    (clock, is_named), canceller, mic = CLOCKS[kind], EchoCanceller(RATE), echo(FAR)[: 6 * RATE]
    canceller.queue_reference(FAR)
    out = [canceller.process(block, at_s=clock(n / 50)) for n, block in enumerate(mic.reshape(300, -1))]
    assert ratio_db(mic, np.concatenate(out), 2) > 35
    # No silence has gone through the engine in place of the gaps.
    assert canceller.stats.time_s == pytest.approx(6)
    problem = canceller.stats.problem
    assert (problem and problem.cause) == (ProblemCause.BAD_CAPTURE_TIME if is_named else None)
