import json
import signal
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from typer.testing import CliRunner

from echocanceller.cli.app import app
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech

RATE = 16000


@pytest.fixture(autouse=True, scope="session")
def children_hear_signals():
    """A background job ignores some signals. Its children would inherit that, but they inherit no handler."""
    for name in ("SIGINT", "SIGQUIT", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli():
    """Runs a command line and checks its exit status. With --json, `.summary` holds the parsed output."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        summary = json.loads(result.stdout) if "--json" in arguments and result.stdout else None
        return SimpleNamespace(stdout=result.stdout, stderr=result.stderr, summary=summary)

    return run


@pytest.fixture(scope="session")
def room():
    """What a microphone hears of a signal: an echo after 60 ms, and faint noise."""

    def heard(reference):
        noise = np.random.default_rng(0).normal(0, 1e-4, len(reference)).astype(np.float32)
        return convolve(reference, room_response(RATE, seed=3, delay_ms=60, rt60_s=0.15)) + noise

    return heard


@pytest.fixture(scope="session")
def call(room):
    """Six seconds of the far end alone."""
    reference = load_speech("far", RATE, 6)
    return SimpleNamespace(mic=room(reference), reference=reference, rate=RATE)


@pytest.fixture
def pair(call):
    soundfile.write("mic.wav", call.mic, RATE, "FLOAT")
    soundfile.write("ref.wav", call.reference, RATE, "FLOAT")
    return "mic.wav", "ref.wav"


@pytest.fixture
def removed_db():
    """How much quieter the last third of an output file is than that of the microphone's."""

    def measure(mic_path, out_path):
        mic, out = (soundfile.read(path)[0] for path in (mic_path, out_path))
        mic_power, out_power = (np.mean(samples[-len(samples) // 3 :] ** 2) for samples in (mic, out))
        return 10 * np.log10(mic_power / (out_power + 1e-20))

    return measure
