"""Dropouts of a device that reports none, as on WASAPI, in simulated time."""

import numpy as np
import pytest

from echocanceller.audio.buffers.clock import create_clock, tick
from echocanceller.jit.kernel import entry_point

BLOCK_MS = 10


@entry_point
def _tick(clock, time_s, moved_s):
    tick(clock, time_s, moved_s)


def run_device(buffer_ms, stalls_ms=(), drift_ppm=0, prefilled_blocks=0):
    """The glitches counted, and the true losses. The thread polls every 2 to 6 ms, and stalls every 2 s."""
    clock, random, stalls_ms = create_clock(), np.random.default_rng(0), list(stalls_ms)
    clock.infer_glitches((buffer_ms - BLOCK_MS) / 1000)
    for moved in range(prefilled_blocks):
        _tick(clock, -0.05, moved * BLOCK_MS / 1000)
    now_ms, next_stall_ms, passed, moved, losses = 0.0, 2000, 0, prefilled_blocks, 0
    while now_ms < 20000:
        now_ms += random.uniform(2, 6)
        if stalls_ms and now_ms > next_stall_ms:
            now_ms, next_stall_ms = now_ms + stalls_ms.pop(), next_stall_ms + 2000
        due = int(now_ms * (1 + drift_ppm / 1e6) / BLOCK_MS) - passed
        passed += due
        losses += due > buffer_ms // BLOCK_MS
        for _ in range(min(due, buffer_ms // BLOCK_MS)):
            _tick(clock, now_ms / 1000, moved * BLOCK_MS / 1000)
            moved += 1
    return clock.glitches, losses


@pytest.mark.parametrize(
    ("buffer_ms", "stalls_ms", "losses"),
    [
        (30, [15, 20, 10], 0),
        (30, [40, 15, 60, 500, 1500], 4),
        (160, [60, 100, 140], 0),
        (160, [100, 170, 300], 2),
    ],
)
def test_a_stall_counts_only_if_it_outlasts_the_buffer(buffer_ms, stalls_ms, losses):
    assert run_device(buffer_ms, stalls_ms) == (losses, losses)


def test_stalls_of_about_the_buffers_length_are_told_apart():
    glitches, losses = run_device(30, [26, 28, 29, 30, 31, 32, 33, 34])
    assert 0 < glitches == losses < 8


@pytest.mark.parametrize("drift_ppm", [-1000, 1000])
def test_neither_drift_nor_an_outputs_early_start_counts(drift_ppm):
    assert run_device(30, drift_ppm=drift_ppm, prefilled_blocks=3) == (0, 0)
