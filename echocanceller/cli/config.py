"""`config show` and `config check`."""

from typing import Annotated

import typer

from echocanceller.cli.common.options import (
    AlgorithmOption,
    ConfigOption,
    OneConfigCommand,
    SetOption,
    config_from_options,
    with_exit_status,
)
from echocanceller.errors import InputError
from echocanceller.ui.terminal.messages import plain

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Show or check settings.")


@app.command(cls=OneConfigCommand)
@with_exit_status
def show(
    source: Annotated[str | None, typer.Argument(metavar="NAME|FILE", help="The same as --config.")] = None,
    config: ConfigOption = None,
    algorithm: AlgorithmOption = None,
    assignments: SetOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of YAML.")] = False,
) -> None:
    """Print every setting as it would be used, as YAML to save and edit."""
    from echocanceller.config.reference import commented_yaml

    if source is not None and config is not None:
        raise InputError("name the config once: as an argument or with --config")
    settings = config_from_options(config if source is None else source, algorithm, assignments)
    print(settings.model_dump_json() if as_json else commented_yaml(settings))


@app.command(cls=OneConfigCommand)
@with_exit_status
def check(
    sources: Annotated[
        list[str] | None, typer.Argument(metavar="NAME|FILE...", help="The configs to check.")
    ] = None,
    config: ConfigOption = None,
    algorithm: AlgorithmOption = None,
    assignments: SetOption = None,
) -> None:
    """Report each mistake in a config, with its line. Exit status 2 if there is one."""
    named: list[str | None] = [*(sources or []), *([] if config is None else [config])]
    if not named and algorithm is None and not assignments:
        raise InputError("name a config to check, as in: echocanceller config check my.yaml")
    problems = []
    for source in named or [None]:
        try:
            config_from_options(source, algorithm, assignments)
            print(f"{plain(source or 'the settings')}: ok")
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))
