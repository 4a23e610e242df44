"""The simulated networks and telephone lines."""

import numpy as np
import pytest

from tests.engine.calls import RATE, ratio_db, speech
from training import lines


@pytest.mark.parametrize("codec", lines.CODECS)
def test_a_codec_adds_noise_and_no_delay(codec):
    voice = lines.in_telephone_band(speech("near", 3))
    assert 5 < ratio_db(voice, lines.coded(voice, codec) - voice) < 45


@pytest.mark.parametrize("seed", range(6))
def test_jumps_are_whole_packets_and_nothing_plays_before_it_is_sent(seed):
    count = np.arange(1, 14 * RATE, dtype=np.float32)
    played = lines.with_jumps(np.random.default_rng(seed), count)
    delays = np.unique((count - played)[played > 0])
    assert len(delays) > 1
    assert delays[0] == 0
    assert not (delays % (RATE // 100)).any()
