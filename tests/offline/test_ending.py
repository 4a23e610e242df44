"""The last moment of a recording whose reference stops early."""

import numpy as np
import pytest

from echocanceller import cancel
from tests.engine.calls import ratio_db
from tests.offline.takes import FAR, NEAR, RATE, later


def ending_in_mid_word(sound):
    energies = np.convolve(sound[5 * RATE : 9 * RATE] ** 2, np.ones(RATE // 3), "valid")
    return sound[: 5 * RATE + int(energies.argmax()) + RATE // 3]


@pytest.mark.parametrize(("late_s", "short_s"), [(0, 0.1), (0, 0.2), (0.12, 0), (0.1, 0.05)])
def test_echo_that_outlasts_the_reference_by_a_moment_is_not_let_through(room, late_s, short_s):
    far = ending_in_mid_word(FAR)
    mic, last = room(far), slice(-RATE // 4, None)
    out = cancel(mic, later(far, late_s)[: len(far) - round(short_s * RATE)], RATE)
    assert ratio_db(mic[last], out[last]) > 35


def test_a_voice_that_outlasts_the_reference_is_kept(room):
    far = ending_in_mid_word(FAR)
    near, last = np.r_[np.zeros(len(far) - RATE), ending_in_mid_word(NEAR)[-RATE:]], slice(-RATE // 20, None)
    out = cancel(room(far) / 10 + near, far[: -RATE // 8], RATE)
    assert abs(ratio_db(near[last], out[last])) < 3
