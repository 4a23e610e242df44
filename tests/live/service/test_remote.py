"""The socket through which `service` reaches a running canceller."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from echocanceller import InputError, RunError
from echocanceller.audio.pulse import virtual
from echocanceller.live.service.remote import Listener, ask
from tests.live.sound_server import wait_for


def refuse():
    raise InputError("No such folder.")


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="`live --system` runs only on Linux")


@on_linux
def test_answers_and_errors_come_back_however_deep_the_folder_and_only_to_its_user(tmp_path, monkeypatch):
    folder = tmp_path / ("deep" * 30)
    folder.mkdir()
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(folder))
    with closing(Listener()) as listener, ThreadPoolExecutor() as pool:

        def answer_to(command, **arguments):
            asked = pool.submit(ask, command, **arguments)
            wait_for(
                lambda: listener.answer({"double": lambda n: 2 * n, "refuse": refuse}) or asked.done(),
                command,
            )
            return asked.result()

        assert [file.stat().st_mode & 0o777 for file in folder.iterdir()] == [0o600]
        assert answer_to("double", n=4) == 8
        with pytest.raises(InputError, match="No such folder"):
            answer_to("refuse")
        with pytest.raises(RunError, match="another version"):
            answer_to("triple", n=4)
    assert not list(folder.iterdir())


@pytest.fixture
def bare_system(monkeypatch, tmp_path):
    """No systemd, and no canceller running."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))


def test_on_any_system_a_command_says_that_nothing_is_running(bare_system):
    with pytest.raises(RunError, match="Neither the service nor"):
        ask("double", n=4)


@pytest.mark.parametrize("verb", ["install", "status", "remove"])
def test_without_systemd_it_says_so(cli, bare_system, verb):
    said = " ".join(cli("service", verb, status=1).stderr.split())
    assert "needs Linux with systemd" in said
    assert "`echocanceller live --system` at login" in said


@on_linux
def test_a_canceller_that_does_not_listen_yet_is_starting(cli, bare_system):
    with virtual._single_instance_lock():
        assert cli("service", "status", "--json").summary["state"] == "starting"
    cli("service", "status", status=1)
