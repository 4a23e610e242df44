"""Commands for a running `live --system` from another process: one JSON datagram each way. Linux only."""

import contextlib
import json
import os
import socket
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from echocanceller.audio.pulse.virtual import runtime_file
from echocanceller.errors import InputError, RunError

_ANSWER_TIMEOUT_S = 5.0  # A canceller that is well answers within half a second.
_LONGEST_BYTES = 65536  # Of a request or a reply.

Handlers = Mapping[str, Callable[..., object]]


class NotRunningError(RunError):
    """Nothing listens for commands."""


@contextlib.contextmanager
def _address() -> Iterator[str]:
    """A socket's path may have only 107 bytes, so its folder is named by a file descriptor."""
    path = runtime_file(".socket")
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


class Listener:
    """For the process that holds the virtual devices' lock. Only its user may send to it."""

    def __init__(self) -> None:
        self._path = runtime_file(".socket")
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            self._path.unlink(missing_ok=True)
            os.fchmod(self._socket.fileno(), 0o600)  # Linux gives the file this mode.
            with _address() as address:
                self._socket.bind(address)
        except OSError as error:
            self._socket.close()
            raise RunError(f"{self._path}: cannot listen for commands there: {error}") from error

    def answer(self, handlers: Handlers) -> None:
        """Carry out the commands that have come. It does not wait for any."""
        with contextlib.suppress(BlockingIOError):
            while True:
                request, sender = self._socket.recvfrom(_LONGEST_BYTES)
                try:
                    command, arguments = json.loads(request)
                    reply = {"result": handlers[command](**arguments)}
                except (InputError, RunError, OSError) as error:
                    reply = {"error": str(error), "is_input": isinstance(error, InputError)}
                except (KeyError, TypeError, ValueError):
                    reply = {"error": "The running canceller is of another version. Restart it."}
                with contextlib.suppress(OSError, TypeError):  # The sender has given up, or has no address.
                    self._socket.sendto(json.dumps(reply).encode(), sender)

    def close(self) -> None:
        self._socket.close()
        self._path.unlink(missing_ok=True)


def ask(command: str, **arguments: object) -> Any:
    """The running canceller's answer. Its errors are raised here."""
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.settimeout(_ANSWER_TIMEOUT_S)
            sender.bind("")  # Linux chooses an address, for the reply.
            with _address() as address:
                sender.connect(address)
            sender.send(json.dumps([command, arguments]).encode())
            reply = json.loads(sender.recv(_LONGEST_BYTES))
    except TimeoutError:
        raise RunError("The canceller is running, but does not answer.") from None
    except (OSError, AttributeError):  # Windows has no such sockets.
        raise NotRunningError(
            "Neither the service nor `echocanceller live --system` is running, or it is still starting."
        ) from None
    if "error" in reply:
        raise (InputError if reply.get("is_input") else RunError)(reply["error"])
    return reply["result"]
