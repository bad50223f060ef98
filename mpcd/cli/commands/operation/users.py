"""`mpcd users add|remove|list`"""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from mpcd.cli.options import AsJson
from mpcd.errors import InputError, suggestion

if TYPE_CHECKING:
    from mpcd.console.access.users import User

UsersFile = Annotated[Path, typer.Argument(metavar="FILE", help="The file in console.users.")]
Name = Annotated[str, typer.Argument(help="The name that is signed in with, and recorded.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Keep the console's file of named users.", no_args_is_help=True)
    group.command()(add)
    group.command()(remove)
    group.command("list")(list_users)
    app.add_typer(group, name="users")


def add(
    path: UsersFile,
    name: Name,
    role: Annotated[
        Literal["viewer", "operator"] | None,
        typer.Option(help="Default: the user's present role, or viewer."),
    ] = None,
    by_proxy: Annotated[
        bool, typer.Option("--by-proxy", help="A proxy signs this user in: ask for no password.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Add a user, or change one. The password is asked for, or read from a pipe."""
    from mpcd.console.access.users import User, hash_password, is_name, normalise_name, read_users

    if not is_name(name := normalise_name(name)):
        raise InputError("a name has 1 to 100 characters, with no colon, and no # at its start.")
    users = read_users(path) if path.exists() else {}
    role = role or (users[name].role if name in users else "viewer")
    users[name] = User(name, role, "" if by_proxy else hash_password(_read_password()))
    _save(path, users)
    _print(users, as_json)


def remove(path: UsersFile, name: Name, as_json: AsJson = False) -> None:
    """Remove a user. A running console refuses them at once."""
    from mpcd.console.access.users import normalise_name, read_users

    users = read_users(path)
    if not users.pop(normalise_name(name), None):
        remedy = suggestion(name, users, "`mpcd users list` gives the names.")
        raise InputError(f"{path}: nobody is called '{name}'. {remedy}")
    _save(path, users)
    _print(users, as_json)


def list_users(path: UsersFile, as_json: AsJson = False) -> None:
    """List the users and their roles."""
    from mpcd.console.access.users import read_users

    _print(read_users(path), as_json)


def _read_password() -> str:
    from mpcd.console.access.users import SHORTEST_PASSWORD

    if sys.stdin.isatty():
        password: str = typer.prompt(
            "Password", hide_input=True, confirmation_prompt=True, err=True
        )
    else:
        password = sys.stdin.readline().rstrip("\r\n")
    if len(password) < SHORTEST_PASSWORD:
        raise InputError(f"a password needs at least {SHORTEST_PASSWORD} characters.")
    return password


def _save(path: Path, users: dict[str, User]) -> None:
    """Others may never read the hashes, and the console's user must still be able to."""
    from mpcd.console.access.users import users_text
    from mpcd.files import write_text

    old, mask = path.stat() if path.exists() else None, os.umask(0o027)
    try:
        write_text(path, users_text(users.values()))
    finally:
        os.umask(mask)
    if old:
        path.chmod(old.st_mode)
        with suppress(PermissionError):
            os.chown(path, old.st_uid, old.st_gid)


def _print(users: dict[str, User], as_json: bool) -> None:
    from mpcd.cli.views.terminal import print_json, say, table

    rows = [(u.name, u.role, "password" if u.password_hash else "proxy") for u in users.values()]
    if as_json:
        keys = ("name", "role", "signs_in_by")
        print_json({"users": [dict(zip(keys, row, strict=True)) for row in rows]})
    elif rows:
        table(("Name", "Role", "Signs in by"), rows)
    else:
        say("No users.")
