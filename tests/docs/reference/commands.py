"""Every command and flag, from the program's own help."""

import inspect
import re

from typer.main import get_command

from mpcd.cli.app import build
from tests.docs.reference.source import header, row

INTRODUCTION = """\
`mpcd COMMAND --help` prints the same. Unless a command says otherwise, it exits with 0 when it is
done, 1 if it failed, and 2 for bad input. With `--json`, warnings go to standard error."""


def leaves(command, name):
    if not hasattr(command, "commands"):
        yield name, command
    for word, below in sorted(getattr(command, "commands", {}).items()):
        yield from leaves(below, f"{name} {word}")


def parameter_row(parameter, context):
    if parameter.param_type_name == "argument":
        name = parameter.metavar or parameter.name.upper()
    else:
        name = parameter.get_help_record(context)[0].replace("|", "/")
    default = getattr(parameter.default, "value", parameter.default)
    is_plain = type(default) in (int, float, str) and default != ""
    shown = "required" if parameter.required else f"`{default}`" if is_plain else ""
    meaning = re.sub(r"\[default: (.*)\]", r"Default: \1.", parameter.help or "")
    return row(f"`{name}`", shown, meaning.replace("*", r"\*").replace("$", r"\$"))


def lines():
    yield INTRODUCTION
    for name, command in leaves(get_command(build()), "mpcd"):
        yield f"\n## `{name}`\n\n{inspect.cleandoc(command.help)}"
        yield header("Argument", "Default", "Meaning")
        context = command.context_class(command)
        yield from (parameter_row(one, context) for one in command.params if not one.hidden)
