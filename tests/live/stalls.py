"""Tells a fault of the product from a machine that stood still for longer than an audio buffer lasts."""

import subprocess
import sys

import pytest

# A process of its own, so that neither our GIL nor our threads can hold it up.
WATCHDOG = """
import select, sys, time
longest_s, last_s = 0, time.monotonic()
print(flush=True)
while not select.select([sys.stdin], [], [], 0.002)[0]:
    longest_s, last_s = max(longest_s, time.monotonic() - last_s), time.monotonic()
print(longest_s)
"""
MOST_STALLED_RUNS = 5


def assert_unless_stalled(check, buffer_s):
    """`check` must pass. Only a failure during which the machine stalled for `buffer_s` is run again."""
    for _ in range(MOST_STALLED_RUNS):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", WATCHDOG], **pipes) as watchdog:
            watchdog.stdout.readline()
            passed = check()
            stall_s = float(watchdog.communicate()[0])
        if passed:
            return
        assert stall_s > buffer_s, (
            f"it failed, though the machine never stalled for over {1000 * stall_s:.0f} ms"
        )
        print(f"The machine stalled for {1000 * stall_s:.0f} ms, so that run says nothing.")
    pytest.fail(f"The machine stalled in each of {MOST_STALLED_RUNS} runs, and is too busy for live audio.")
