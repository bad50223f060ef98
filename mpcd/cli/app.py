"""Gather the commands, and turn errors into one line and an exit code."""

import importlib
import io
import pkgutil
import sys
from typing import Annotated

import typer
from typer.models import CommandInfo

from mpcd.cli import commands
from mpcd.errors import InputError, MpcdError
from mpcd.version import __version__


def _print_version(asked: bool) -> None:
    if asked:
        print(f"mpcd {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Plan and control pressure and self-cleaning in a water network. Try `mpcd demo`."""


def build(asked: str | None = None) -> typer.Typer:
    """Keep only the command that is `asked` for, if there is one: Typer is slow to set all up."""
    app = typer.Typer(
        callback=_root,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    _list_whole_summaries(app)
    own = [one for one in app.registered_commands if _name(one) == asked]
    if own:
        app.registered_commands, app.registered_groups = own, []
    return app


def _list_whole_summaries(app: typer.Typer) -> None:
    """By itself, Typer cuts each summary in a list of commands at the end of the line."""
    for command in app.registered_commands:
        command.short_help = (command.callback.__doc__ or "").partition("\n")[0]
    for group in app.registered_groups:
        if below := group.typer_instance:
            group.short_help = below.info.help
            _list_whole_summaries(below)


def _name(command: CommandInfo) -> str:
    return command.name or getattr(command.callback, "__name__", "")


def run() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for terminals that lack a name's letters
    try:
        build(sys.argv[1] if sys.argv[1:] else None)(prog_name="mpcd")
    except MpcdError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:
        remedy = "Install all of mpcd: `deploy/install.sh --full`, or with the extra [studies]."
        package = str(error.name).partition(".")[0]
        print(f"error: this command needs {package}. {remedy}", file=sys.stderr)
        sys.exit(1)
