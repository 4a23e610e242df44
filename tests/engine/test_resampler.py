"""The reference's resampler, against sines computed at the other rate."""

import numpy as np
import pytest

from echocanceller.engine.dsp.resampler import Resampler
from tests.engine.calls import noise, ratio_db

PAIRS = [(24000, 16000), (22050, 16000), (8000, 48000), (48000, 8000), (16001, 16000), (1000, 96000)]


def sines(times_s, hertz):
    return np.sin(2 * np.pi * times_s[:, None] * hertz).astype(np.float32)


@pytest.mark.parametrize(("rate_in", "rate_out"), PAIRS)
def test_each_channel_comes_out_exactly_as_late_as_stated(rate_in, rate_out):
    resampler, hertz = Resampler(rate_in, rate_out, 2), np.array([0.05, 0.41]) * min(rate_in, rate_out)
    out = resampler.convert(sines(np.arange(rate_in) / rate_in, hertz).ravel()).reshape(-1, 2)
    expected = sines((np.arange(rate_out) - resampler.delay_samples) / rate_out, hertz)
    assert ratio_db(expected, out - expected, 0.2, rate=rate_out) > 60


def test_what_the_lower_rate_cannot_hold_is_not_folded_down():
    tone = sines(np.arange(24000) / 24000, np.array([8600])).ravel()
    assert ratio_db(tone, Resampler(24000, 16000, 1).convert(tone), 0.2) > 60


@pytest.mark.parametrize(("rate_in", "rate_out"), PAIRS)
def test_the_chunks_sizes_change_nothing_and_none_is_held_back(rate_in, rate_out):
    played, resampler, out = noise(1000, -20), Resampler(rate_in, rate_out, 1), np.zeros(0)
    ends = [0, 1, 2, *np.sort(np.random.default_rng(0).integers(2, 1000, 60)), 1000]
    for end, chunk in zip(ends, np.split(played, ends[:-1]), strict=True):
        out = np.concatenate([out, resampler.convert(chunk)])
        assert 0 <= len(out) - end * rate_out / rate_in < 1
    assert np.array_equal(out, Resampler(rate_in, rate_out, 1).convert(played))


@pytest.mark.parametrize(("rate_in", "rate_out"), PAIRS)
def test_a_flush_gives_the_end_of_an_answer_and_leaves_nothing_for_the_next(rate_in, rate_out):
    answer, resampler = noise(1001, -20), Resampler(rate_in, rate_out, 1)
    followed_by_silence = Resampler(rate_in, rate_out, 1).convert(np.pad(answer, (0, 1000)))
    for _ in range(2):
        out = np.concatenate([resampler.convert(answer), resampler.flush(7), resampler.flush(10**6)])
        assert np.array_equal(out, followed_by_silence[: len(out)])
        assert not followed_by_silence[len(out) :].any()
