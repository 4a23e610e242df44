"""Keeps a canceller from logging the problems that do not concern the user of a whole recording."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from echocanceller.engine.metering.problem import Problem, ProblemCause

_is_withheld: ContextVar[Callable[[ProblemCause], bool] | None] = ContextVar("is_withheld", default=None)


@contextmanager
def problems_unlogged(is_withheld: Callable[[ProblemCause], bool] = lambda _: True) -> Iterator[None]:
    """It acts on this thread alone."""
    logging.getLogger("echocanceller.problem").addFilter(_is_worth_logging)
    token = _is_withheld.set(is_withheld)
    try:
        yield
    finally:
        _is_withheld.reset(token)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    is_withheld = _is_withheld.get()
    causes = [arg.cause for arg in record.args or () if isinstance(arg, Problem)]
    return is_withheld is None or not any(map(is_withheld, causes))
