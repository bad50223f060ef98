"""The file of named users: one `NAME:ROLE:HASH` a line. A proxy's user needs no hash."""

import hashlib
import hmac
import re
import secrets
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

from mpcd.errors import InputError
from mpcd.files import read_text

Role = Literal["viewer", "operator"]
ROLES: tuple[Role, ...] = get_args(Role)
SHORTEST_PASSWORD = 8

# N, r and p: 16 MB and about 0.15 s for each guess.
_SCRYPT = (2**14, 8, 5)
_HASH = re.compile(r"scrypt\$(\d{1,7})\$(\d{1,2})\$(\d{1,2})\$([0-9a-f]{32})\$([0-9a-f]{64})")
_NAME = re.compile(r"[^\x00-\x20\x7f-\x9f:#][^\x00-\x1f\x7f-\x9f:]{0,99}")
_NOBODY = "$".join(map(str, ("scrypt", *_SCRYPT, "0" * 32, "0" * 64)))


@dataclass(frozen=True)
class User:
    name: str
    role: Role
    password_hash: str = field(default="", repr=False)


def normalise_name(name: str) -> str:
    """Keyboards differ in how they compose an accent."""
    return unicodedata.normalize("NFC", name.strip())


def is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and name.isprintable()


def hash_password(password: str) -> str:
    salt = secrets.token_hex(16)
    return "$".join(map(str, ("scrypt", *_SCRYPT, salt, _digest(password, salt, *_SCRYPT))))


def is_password(password: str, password_hash: str) -> bool:
    """With no hash it takes as long, so the time does not tell which names exist."""
    found = _HASH.fullmatch(password_hash or _NOBODY)
    assert found
    try:
        digest = _digest(password, found[4], *map(int, found.group(1, 2, 3)))
    except ValueError:  # The file asks for costs that scrypt does not take.
        return False
    return hmac.compare_digest(digest, found[5])


def read_users(path: Path) -> dict[str, User]:
    users: dict[str, User] = {}
    for number, line in enumerate(read_text(path, "file of users").splitlines(), 1):
        if not line.strip() or line.strip().startswith("#"):
            continue
        name, role, password_hash = (part.strip() for part in (*line.split(":", 2), "", "")[:3])
        name, known_role = normalise_name(name), next((r for r in ROLES if r == role.lower()), None)
        # The line is not quoted: somebody may have put a password in it.
        if not is_name(name) or known_role is None:
            raise InputError(f"{path}, line {number}: write NAME:viewer or NAME:operator.")
        if password_hash and not _HASH.fullmatch(password_hash):
            remedy = "Delete the line, and use `mpcd users add`."
            raise InputError(f"{path}, line {number}: that is not a password's hash. {remedy}")
        if name in users:
            raise InputError(f"{path}, line {number}: {name} is listed twice. Keep one.")
        users[name] = User(name, known_role, password_hash)
    return users


def users_text(users: Iterable[User]) -> str:
    return "".join(f"{user.name}:{user.role}:{user.password_hash}\n" for user in users)


def _digest(password: str, salt: str, n: int, r: int, p: int) -> str:
    text = unicodedata.normalize("NFC", password).encode(errors="surrogateescape")
    return hashlib.scrypt(text, salt=bytes.fromhex(salt), n=n, r=r, p=p, dklen=32).hex()
