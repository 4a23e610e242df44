"""The command line. Commands import what they need when they run, so that --help answers at once."""

from collections.abc import Callable
from typing import Annotated

import typer

from echocanceller import __version__
from echocanceller.cli import config, service
from echocanceller.cli.common.options import OneConfigCommand, with_exit_status
from echocanceller.cli.compare import compare, tune
from echocanceller.cli.demo import demo
from echocanceller.cli.devices import devices
from echocanceller.cli.doctor import doctor
from echocanceller.cli.live.command import live
from echocanceller.cli.pipe import pipe
from echocanceller.cli.predict import predict
from echocanceller.cli.replay.command import replay
from echocanceller.cli.warm_up import warm_up
from echocanceller.ui.terminal.console import accept_any_text

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

COMMANDS: list[Callable[..., None]] = [
    demo,
    live,
    replay,
    pipe,
    compare,
    tune,
    predict,
    devices,
    doctor,
    warm_up,
]

for command in COMMANDS:
    app.command(cls=OneConfigCommand)(with_exit_status(command))
app.add_typer(config.app, name="config")
app.add_typer(service.app, name="service")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"echocanceller {__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Removes a loudspeaker's echo from a microphone, live or from recordings. Start with `demo`."""


def main() -> None:
    accept_any_text()
    app(prog_name="echocanceller")
