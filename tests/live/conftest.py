import subprocess
import sys

import numpy as np
import pytest
import soundfile

from echocanceller.simulation.speech import load_speech
from tests.live.pipewire import running_server
from tests.live.sound_server import COMMAND, ROOT

# These import what only Unix has.
collect_ignore = (
    ["test_live_command.py", "test_live_session.py", "test_system_devices.py"]
    if sys.platform == "win32"
    else []
)


@pytest.fixture
def server(request):
    """PulseAudio, unless the test asks for "pipewire" as an indirect parameter."""
    with running_server(getattr(request, "param", "pulseaudio")) as server:
        yield server


@pytest.fixture
def live(server, tmp_path):
    """Starts `echocanceller live` in `tmp_path`, and returns once its dashboard shows."""
    from tests.live.live_process import LiveProcess  # Windows has no pseudo-terminals.

    started = []

    def start(*arguments):
        started.append(LiveProcess(server, *arguments, cwd=tmp_path))
        return started[-1]

    yield start
    for each in started:
        server.end(each.process)
        each.close()


@pytest.fixture
def command(server, tmp_path):
    """Runs a command to its end, off a terminal."""

    def run(*arguments, status=0):
        env = server.env | {"PYTHONPATH": str(ROOT)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = server.spawn([*COMMAND, *arguments], env=env, cwd=tmp_path, **pipes)
        printed, said = process.communicate(timeout=300)
        assert process.returncode == status, said
        return printed, said

    return run


@pytest.fixture
def example(server):
    """Starts a script of examples/."""
    env = server.env | {"PYTHONPATH": str(ROOT), "no_proxy": "127.0.0.1", "REALTIME_API_KEY": "none"}
    return lambda name, *arguments: server.spawn(
        [sys.executable, ROOT / "examples" / name, *arguments], env=env, stdout=subprocess.PIPE, bufsize=0
    )


@pytest.fixture
def ear(server, tmp_path):
    """Starts `parec` on a source. The function that it returns gives all that was heard, at 16 kHz."""

    def listen(source, **options):
        path = tmp_path / f"{source}.raw"
        with path.open("wb") as file:
            server.listen(source, file, **options)
        return lambda: np.fromfile(path, np.float32)

    return listen


@pytest.fixture(scope="session")
def speech(tmp_path_factory):
    """A folder with a minute of far.wav and three seconds of near.wav."""
    folder = tmp_path_factory.mktemp("speech")
    for voice, seconds in (("far", 60), ("near", 3)):
        soundfile.write(folder / f"{voice}.wav", load_speech(voice, 16000, seconds), 16000)
    return folder
