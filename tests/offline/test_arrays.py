"""`cancel()`, which takes whole signals."""

from pathlib import Path

import numpy as np
import pytest

from echocanceller import InputError, cancel, load_config
from echocanceller.offline.arrays import cancel_as_given
from tests.offline.takes import RATE, later, noise


def test_cancel_changes_nothing_in_a_tidy_pair_and_says_nothing(call, caplog):
    mic, reference = call.mic.copy(), call.reference.copy()
    assert np.array_equal(cancel(mic, reference, RATE), cancel_as_given(mic, reference, RATE))
    assert np.array_equal(mic, call.mic) and np.array_equal(reference, call.reference)
    assert not caplog.records


def test_cancel_takes_a_presets_name_or_a_path(call):
    Path("mine.yaml").write_text("filter: {algorithm: nlms}")
    signals = call.mic[:RATE], call.reference[:RATE], RATE
    for source in ("nlms", Path("mine.yaml")):
        assert np.array_equal(cancel(*signals, source), cancel(*signals, load_config(source)))
        assert not np.array_equal(cancel(*signals, source), cancel(*signals))


def test_a_fixed_delay_turns_the_search_off(call):
    config, reference = load_config(None, {"delay.fixed_ms": 60}), later(call.reference, 1)
    assert np.array_equal(*(run(call.mic, reference, RATE, config) for run in (cancel, cancel_as_given)))


@pytest.mark.parametrize("length", [0, 1, 129, 8001])
@pytest.mark.parametrize("value", [0, 1e30, np.nan])
def test_cancel_takes_any_length_and_value(length, value):
    odd = noise(9000, 0.1)
    odd[::7] = value
    for mic, reference in ((odd[:length], odd), (odd, odd[:length]), (np.c_[odd, odd][:length], odd)):
        out = cancel(mic, reference, RATE)
        assert out.shape == (len(mic),) and np.isfinite(out).all()


@pytest.mark.parametrize("mic", [np.zeros((2, 900)), np.zeros((9, 1, 1)), np.zeros(9, np.int32), b"ab", 0.5])
def test_cancel_refuses_what_is_no_signal(mic):
    with pytest.raises(InputError, match=r"^mic "):
        cancel(mic, np.zeros(900), RATE)


def test_cancel_says_that_it_takes_no_paths():
    with pytest.raises(InputError, match="Read a file first"):
        cancel("mic.wav", "ref.wav", 16000)
