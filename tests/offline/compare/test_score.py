import numpy as np
import pytest

from echocanceller.offline.compare.score import KnownVoice, lead, ratio_db, score
from echocanceller.simulation.speech import load_speech


def score_of(process, call):
    """Scores a made-up canceller, which is told the echo and the voice apart."""
    echoes = np.split(call.mic, 60)
    echo_dbfs = 20 * np.log10(np.std(call.mic))
    known = KnownVoice(load_speech("near", call.rate, 6), call.rate, np.ones(60, bool), echo_dbfs)
    for index, (mic, echo) in enumerate(known.laid_over(zip(echoes, echoes, strict=True))):
        known.listen(index, process(echo, mic - echo))
    left = process(call.mic, np.zeros_like(call.mic))
    return score(ratio_db(np.sum(call.mic**2), np.sum(left**2)), known.voice_db)


def test_the_score_cannot_be_won_by_muting(call):
    assert score_of(lambda echo, voice: 0 * echo, call) == 0
    assert score_of(lambda echo, voice: echo + voice, call) == 0
    modest = score_of(lambda echo, voice: 0.3 * echo + voice, call)
    for gain in (0.5, 0.1, 0.01):
        assert score_of(lambda echo, voice, gain=gain: gain * (echo + voice), call) < modest
    assert score_of(lambda echo, voice: 0.1 * voice, call) < modest
    assert score_of(lambda echo, voice: 0.03 * echo + voice, call) > 2 * modest


def test_voice_is_the_ratio_to_the_damage(call):
    # No echo is left, and a tenth of the voice's amplitude is lost.
    assert score_of(lambda echo, voice: 0.9 * voice, call) == pytest.approx(np.sqrt(45 * 20), abs=0.01)


def test_inaudible_depth_does_not_make_up_for_a_damaged_voice():
    assert score(75, 10) < score(45, 11)


def test_chance_seldom_gives_a_clear_lead_and_a_steady_gain_does():
    scores = np.random.default_rng(0).normal(20, 2, (400, 2, 6))
    assert np.mean([lead(one, other).is_clear for one, other in scores]) < 0.08
    assert lead(scores[0, 0] + 0.5, scores[0, 0]).is_clear
    assert not lead([20.5], [20]).is_clear
