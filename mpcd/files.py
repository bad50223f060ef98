"""Read files however they were saved, and write them whole or not at all."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpcd.errors import InputError, suggestion

MAX_FILE_MB = 200


def read_bytes(path: Path, what: str) -> bytes:
    """Read a user's file; `what` names its kind in errors."""
    with reading(path, what):
        if path.stat().st_size > MAX_FILE_MB * 1e6:
            raise InputError(f"{path}: the {what} is over {MAX_FILE_MB} MB. Use a smaller one.")
        return path.read_bytes()


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Explain a failure to open or read a user's file."""
    try:
        yield
    except FileNotFoundError:
        beside = [p.name for p in path.parent.glob("*") if p.suffix.lower() == path.suffix.lower()]
        remedy = suggestion(path.name, beside, "Check the path.")
        raise InputError(f"{path}: no such {what}. {remedy}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the {what}: {error.strerror}.") from None


def read_text(path: Path, what: str) -> str:
    """Read a user's text file, in any usual encoding and with any line ends."""
    return decode(read_bytes(path, what))


def decode(raw: bytes) -> str:
    """Decode by the byte-order mark, else as UTF-8, else as Windows-1252."""
    if encoding := wide_encoding(raw):
        text = raw.decode(encoding, "replace")
    else:
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            text = "".join(map(_decode_line, raw.splitlines(keepends=True)))
    # Ctrl-Z ends files from old DOS tools, and NULs pad files from some exporters.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def wide_encoding(raw: bytes) -> str | None:
    """Tell UTF-16 and UTF-32 from a file's first bytes."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if (head := raw[:200]).count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _decode_line(line: bytes) -> str:
    """Lines pasted from elsewhere mix encodings. Latin-1, the last resort, keeps IDs distinct."""
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            return line.decode(encoding)
    return line.decode("latin-1")


def without_fence(text: str) -> str:
    """Blank the code fence of text that was copied from a page, and keep the lines' numbers."""
    return re.sub(r"(?m)^```\w* *$", "", text) if "```" in text else text


def refuse_to_overwrite(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Check, before any long work, that each output can be written and is no other file."""
    taken = {path.resolve() for path in inputs if path}
    for output in filter(None, outputs):
        if output.resolve() in taken:
            raise InputError(
                f"{output}: this file is read or written already. Choose another name."
            )
        if not output.parent.is_dir():
            raise InputError(f"{output.parent}: no such folder. Create it, or choose another.")
        taken.add(output.resolve())


def write_text(path: Path, text: str) -> None:
    """Replace the file in one move, so that a reader never sees half of it."""
    draft = path.parent / f".{path.name}.{os.getpid()}"
    try:
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}. Choose another path.") from None


def spreadsheet_text(text: str) -> str:
    """Keep a CSV cell from being taken for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
