"""Faulty channels, the ways to combine, and the ways in."""

import numpy as np
import pytest
import soundfile
import soxr
from scipy.signal import butter, sosfilt

from echocanceller import EchoCanceller, InputError, load_config
from tests.engine.array.scenes import SECONDS, call, hiss, run, talker
from tests.engine.calls import RATE, clean, join, noise, only, ratio_db, span, voice_db


def covered(channel):
    return sosfilt(butter(2, 400, fs=RATE, output="sos"), channel).astype(np.float32) / 4


FAULTS = {
    "silent": (lambda x: 0 * x, "dead"),
    "not a number": (lambda x: np.nan * x, "dead"),
    "dead": (lambda x: noise(len(x), -90), "dead"),
    "hissing": (lambda x: noise(len(x), -30), "noisy"),
    "covered": (covered, "faint"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("bad", [0, 1])
@pytest.mark.parametrize("from_s", [0, 5])
def test_a_faulty_channel_is_named_and_costs_nothing(fault, bad, from_s):
    (mics, far, voice), (spoil, use), good = call(), FAULTS[fault], 1 - bad
    mics = mics.copy()
    span(mics, from_s)[:, bad] = span(spoil(mics[:, bad]), from_s)
    (out, uses), alone = run(mics, far), run(mics[:, good], far)[0]
    assert (uses[bad], uses[good]) == (use, "in-use")
    assert voice_db(voice[:, good], out, 6) > voice_db(voice[:, good], alone, 6) - 1
    assert ratio_db(mics[:, good], out, 2, 4) > 25


@pytest.mark.parametrize("fault", FAULTS)
def test_the_first_word_is_heard_though_the_first_channel_is_faulty(fault):
    voice = talker(20, 2, 4)
    mics = voice + hiss(-70)
    mics[:, 0] = FAULTS[fault][0](mics[:, 0])
    onset_s = np.argmax(np.abs(voice[:, 1]) > 0.01) / RATE
    assert voice_db(voice[:, 1], run(mics)[0], onset_s + 0.1, onset_s + 0.6) > 20


def test_a_channel_that_is_uncovered_comes_back():
    mics = talker(20, 0, SECONDS) + hiss(-70)
    mics[:, 1] = join(covered(mics[:, 1]), mics[:, 1], 2)
    assert run(span(mics, 0, 2))[1] == ["in-use", "faint"]
    assert run(span(mics, 0, 4))[1] == ["in-use", "in-use"]


def test_the_capsule_beside_the_loudspeaker_does_not_displace_the_other():
    mics, far, voice = call()
    canceller = EchoCanceller(RATE)
    canceller.process((mics - voice) * np.float32([0.1, 1]) + voice + hiss(-70), far)
    assert canceller.stats.microphones[0].is_lead


def test_on_headphones_a_channel_with_the_playback_does_not_displace_the_microphones():
    _, far, voice = call()
    far = only(far, 0.5, SECONDS)
    mics = voice + hiss(-70)
    out, uses = run(np.c_[mics, np.roll(far, 100)], far)
    assert uses == ["in-use", "in-use", "playback"]
    assert voice_db(voice[:, 0], out, 4) > voice_db(voice[:, 0], run(mics[:, 0], far)[0], 4) - 1


def test_a_channel_that_was_muted_comes_back():
    mics = talker(20, 0, 2)[: 2 * RATE] + hiss(-70, 2)
    mics[:RATE, 1] = 0
    assert run(mics)[1] == ["in-use", "in-use"]


def test_a_channel_that_is_wired_backwards_serves_as_well():
    mics, far, _ = call()
    assert ratio_db(run(mics, far)[0], run(mics, far)[0] - run(mics * np.float32([1, -1]), far)[0]) > 40


@pytest.mark.parametrize(
    ("combine", "columns", "mono", "uses"),
    [
        ("beam", [0, 0, 0], lambda mics: mics[:, 0], ["in-use", "copy", "copy"]),
        ("first", [0, 1], lambda mics: mics[:, 0], ["in-use", "not-chosen"]),
        ("mix", [0, 1], lambda mics: mics.mean(axis=1), ["in-use", "in-use"]),
    ],
)
def test_without_a_beam_the_output_is_that_of_one_channel(combine, columns, mono, uses):
    mics, far, _ = call()
    out, found = run(mics[:, columns], far, load_config(None, {"microphones.combine": combine}))
    assert np.array_equal(out, run(mono(mics), far)[0]) and found == uses


def test_a_copy_among_others_changes_nothing():
    mics, far, _ = call()
    out, uses = run(mics[:, [0, 1, 1, 0]], far)
    assert np.array_equal(out, run(mics, far)[0]) and uses == ["in-use", "in-use", "copy", "copy"]


@pytest.mark.parametrize("reference_rate", [RATE, 2 * RATE])
def test_bytes_in_any_chunks_give_what_one_array_gives(reference_rate):
    mics, far = ((span(x, 0, 3) * 32767).astype(np.int16) for x in call()[:2])
    far, cuts = far.repeat(reference_rate // RATE), np.array([0, 1, 500, 501, 20000])
    whole = EchoCanceller(RATE, reference_rate=reference_rate).process(mics, far)
    canceller = EchoCanceller(RATE, mic_channels=2, reference_rate=reference_rate)
    chunks = zip(np.split(mics, cuts), np.split(far, cuts * reference_rate // RATE), strict=True)
    assert b"".join(canceller.process(mic.tobytes(), x.tobytes()) for mic, x in chunks) == whole.tobytes()


@pytest.mark.parametrize(
    ("named", "mic", "cause"),
    [
        (9, np.zeros((4, 9)), "must have 1 to 8"),
        (None, np.zeros((4, 9)), "up to 8 channels"),
        (2, np.zeros(4, np.float32), r"must have shape \(samples, 2\)"),
        (3, bytes(16), "3-channel PCM comes in multiples of 6"),
        (None, bytes(16), "pass mic_channels"),
    ],
)
def test_wrong_channels_are_explained(named, mic, cause):
    with pytest.raises(InputError, match=cause):
        EchoCanceller(RATE, mic_channels=named).process(mic, np.zeros(4))


def test_the_channels_and_the_way_to_combine_them_may_change_in_mid_call():
    mics, far, _ = call()
    canceller, outs = EchoCanceller(RATE), []
    for part, (columns, combine) in enumerate(
        [([0], "beam"), ([0, 1], "beam"), ([0, 1], "first"), ([0], "mix")]
    ):
        canceller.reconfigure(load_config(None, {"microphones.combine": combine}))
        outs.append(
            canceller.process(span(mics, part, part + 1)[:, columns], span(far, part, part + 1)).ravel()
        )
        assert len(canceller.stats.microphones) == len(columns)
    assert ratio_db(mics[:, 0], np.concatenate(outs), 1, 4) > 25


@pytest.mark.parametrize(("rate", "settings"), [(8000, {}), (44100, {"filter_bank.low_latency": True})])
def test_other_rates_and_a_stereo_reference(rate, settings):
    mics, far, voice = (soxr.resample(span(x, 0, 8), RATE, rate) for x in call())
    one, two = (clean(mic, np.c_[far, far / 2], settings, rate=rate) for mic in (mics[:, 0], mics))
    assert voice_db(voice[:, 0], two, 5, rate=rate) > voice_db(voice[:, 0], one, 5, rate=rate) + 1


def test_a_glitch_on_one_channel_is_soon_forgotten():
    mics, far, voice = call()
    spoiled = mics.copy()
    spoiled[[2 * RATE, 5 * RATE], 1] = np.inf, 60000
    steady_db, spoiled_db = (voice_db(voice[:, 0], run(x, far)[0], 7) for x in (mics[:, 0], spoiled))
    assert spoiled_db > steady_db - 1


def test_a_recording_keeps_all_channels_and_replays_to_the_same_output(cli, tmp_path):
    mics, far = (span(x, 2, 6) for x in call()[:2])
    canceller = EchoCanceller(RATE, record=tmp_path / "call")
    for mic, played in zip(np.split(mics, 100), np.split(far, 100), strict=True):
        canceller.process(mic, played)
    canceller.close()
    cli("replay", tmp_path / "call", "-o", tmp_path / "again.wav")
    mic, out, again = (
        soundfile.read(tmp_path / name)[0] for name in ("call/mic.wav", "call/out.wav", "again.wav")
    )
    assert np.array_equal(mic, mics)
    assert np.array_equal(out[: -canceller.latency_samples], again[: -canceller.latency_samples])
