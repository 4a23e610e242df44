"""After `warm-up`, no command needs any other compiled code."""

import subprocess
import sys

import pytest

from tests.live.pipewire import running_server

SCRIPT = """
import sys
import echocanceller
from echocanceller.cli.app import app
from echocanceller.jit.cache import KernelCache

def note(cache, signature, context):
    needed.add(cache._name(signature))
    return load(cache, signature, context)

needed, load, KernelCache.load_overload = set(), KernelCache.load_overload, note
echocanceller.warm_up()
warmed_up = set(needed)
for line in sys.argv[1:]:
    assert not app(line.split(), standalone_mode=False), line
print("\\nNot warmed up:", *needed - warmed_up)
"""


def kernels_left_out(*lines, **options):
    command = [sys.executable, "-c", SCRIPT, *lines]
    result = subprocess.run(command, input=bytes(6400), capture_output=True, check=False, **options)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout.splitlines()[-1].decode().removeprefix("Not warmed up:").split()


@pytest.mark.slow
def test_the_offline_commands_compile_nothing(pair):
    mic, reference = pair
    assert not kernels_left_out(
        "demo --fast",
        f"replay {mic} {reference} -o out.wav",
        f"compare {mic} {reference}",
        f"predict {reference}",
        "pipe --rate 16000",
    )


@pytest.mark.sound_server
def test_live_compiles_nothing():
    with running_server("pulseaudio") as server:
        assert not kernels_left_out("live --duration 1", "live --system --duration 1", env=server.env)
