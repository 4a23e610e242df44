"""The socket through which `service` reaches a running canceller."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from echocanceller import InputError, RunError
from echocanceller.live.service.remote import Listener, ask
from tests.live.sound_server import wait_for


def refuse():
    raise InputError("No such folder.")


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
    with pytest.raises(RunError, match="Neither the service nor"):
        ask("double", n=4)
