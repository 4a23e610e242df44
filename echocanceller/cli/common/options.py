"""What the commands share: the config options, the compiling notice, and errors as exit statuses."""

import functools
import logging
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, ParamSpec

import typer
from typer.core import TyperCommand

from echocanceller.errors import InputError, RunError
from echocanceller.ui.terminal.messages import say

if TYPE_CHECKING:
    from echocanceller.config.settings import Config

Arguments = ParamSpec("Arguments")

_already_said: set[str] = set()

ConfigOption = Annotated[
    str | None, typer.Option("--config", "-c", metavar="NAME|FILE", help="A preset's name or a YAML file.")
]
AlgorithmOption = Annotated[
    str | None,
    typer.Option(
        "--algorithm", metavar="A", help="The adaptive filter: subband, fast-hinf, nlms or affine-projection."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a setting, as in filter.tail_ms=256. Repeatable."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]


class OneConfigCommand(TyperCommand):
    """Refuses a second --config, where the parser would drop the first in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        if [parameter.name for parameter in given].count("config") > 1:
            ctx.fail("--config takes one preset or file. Add the other's settings with --set.")
        return super().parse_args(ctx, args)


def config_from_options(
    source: str | Path | None, algorithm: str | None, assignments: list[str] | None
) -> "Config":
    """--set wins over --algorithm, which wins over --config. Says what will not work as the user hopes."""
    from echocanceller.config.cautions import cautions, ignored_notes
    from echocanceller.config.loading import load_with_details

    overrides = {} if algorithm is None else {"filter.algorithm": algorithm}
    overrides.update(split_assignment(assignment, "--set") for assignment in assignments or [])
    config, chosen_keys, outdated = load_with_details(source, overrides)
    say_once(([outdated] if outdated else []) + cautions(config), "warning")
    say_once(ignored_notes(chosen_keys, config), "note")
    return config


def say_once(messages: Iterable[str], kind: Literal["warning", "note"]) -> None:
    """A command may load the same config for each recording in a folder."""
    for message in messages:
        if message not in _already_said:
            _already_said.add(message)
            say(message, kind)


def config_paths(*sources: str | None) -> list[Path]:
    """The files that --config may have named, which no output may replace."""
    return [Path(os.path.expanduser(source)) for source in sources if source]


def split_assignment(assignment: str, option: str) -> tuple[str, str]:
    key, equals, value = assignment.partition("=")
    if not equals:
        raise InputError(f"{option} takes KEY=VALUE, as in filter.tail_ms=256; found {assignment!r}")
    return key.strip(), value


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def announce_compiling() -> None:
    """Shows the library's notices of a compile and its progress. Call before the first canceller is made."""
    logger = logging.getLogger("echocanceller.compile")
    logger.handlers, logger.propagate = [_NoticeHandler()], False
    logger.setLevel(logging.INFO)


@contextmanager
def _library_warnings_withheld() -> Iterator[None]:
    """Commands show problems and cautions in their own way. A stray line would tear the dashboard."""
    loggers, handler = (
        [logging.getLogger(f"echocanceller.{name}") for name in ("problem", "config")],
        logging.NullHandler(),
    )
    for logger in loggers:
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)


def announce_problems() -> None:
    """For a command that has no dashboard or summary to show them in."""
    logging.getLogger("echocanceller.problem").addHandler(_NoticeHandler())


def with_exit_status(command: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Turns the errors that name a cause into a message and an exit status."""

    @functools.wraps(command)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        _already_said.clear()
        try:
            with _library_warnings_withheld():
                command(*args, **kwargs)
        except BrokenPipeError:
            raise  # Typer ends quietly when the reader of a pipe has gone.
        except (InputError, RunError, OSError) as error:
            for line in str(error).split("\n"):
                say(line, kind="error")
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except KeyboardInterrupt:
            say("Interrupted.")
            raise typer.Exit(130) from None

    return run


TERMINATING_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK") if hasattr(signal, name)
]


@contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """So that `kill` or a closed window removes unfinished outputs and restores the terminal, like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # One that is ignored stays so, as under nohup.
    numbers = [number for number in TERMINATING_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]

    def interrupt(*_: object) -> None:
        # A closing terminal sends SIGHUP twice, and the second must not cut the clean-up short.
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    before = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
