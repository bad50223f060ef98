"""The errors that reach a user as one line, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class MpcdError(Exception):
    """Something failed for a reason that the message explains. Commands exit with 1."""


class InputError(MpcdError):
    """A file or argument is wrong; the message says where, and the remedy. Commands exit with 2."""


def suggestion(name: str, known: Iterable[str], otherwise: str) -> str:
    """Return "Did you mean ...?" for the nearest known name, or else `otherwise`."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    if name.casefold() in by_folded:
        return f"Did you mean '{by_folded[name.casefold()]}'? Letter case matters."
    nearest = get_close_matches(name.casefold(), by_folded, n=1)
    return f"Did you mean '{by_folded[nearest[0]]}'?" if nearest else otherwise
