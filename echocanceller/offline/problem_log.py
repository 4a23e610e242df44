"""Keeps cancellers from logging their problems. `Findings` knows the whole recording, and speaks for them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PROBLEM_LOGGER = logging.getLogger("echocanceller.problem")
_is_logged = ContextVar("is_logged", default=True)


@contextmanager
def problems_unlogged() -> Iterator[None]:
    """It acts on this thread alone."""
    PROBLEM_LOGGER.addFilter(_passes)
    token = _is_logged.set(False)
    try:
        yield
    finally:
        _is_logged.reset(token)


def _passes(_: logging.LogRecord) -> bool:
    return _is_logged.get()
