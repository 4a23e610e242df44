"""`warm-up`: compile ahead of the first call."""

from typing import Annotated

import typer

from echocanceller.cli.common.options import announce_compiling, config_from_options
from echocanceller.errors import RunError
from echocanceller.ui.terminal.messages import say


def warm_up(
    configs: Annotated[
        list[str] | None,
        typer.Option(
            "--config",
            "-c",
            metavar="NAME|FILE",
            help="A preset or YAML file to check. Repeatable. The code for every config is compiled anyway.",
        ),
    ] = None,
) -> None:
    """Compile ahead, as in a Dockerfile, so that no call has to wait."""
    import echocanceller

    announce_compiling()
    folder = echocanceller.warm_up(*(config_from_options(source, None, None) for source in configs or []))
    if folder is None:
        raise RunError("Nothing was saved. Set NUMBA_CACHE_DIR to a folder that can be written.")
    say(f"Ready. The compiled code is in {folder}")
