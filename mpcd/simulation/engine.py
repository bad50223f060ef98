"""wntr's hydraulic engine, so that the plant shares no solver with the planner or its check.

That engine is EPANET 2.2. Where the model needs 2.3, or wntr is absent or has no library for this
computer, the plant runs on the planner's EPANET 2.3 instead.
"""

import ctypes
import importlib.util
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mpcd.arrays import Floats
from mpcd.network.codes import Count
from mpcd.network.epanet.toolkit import EpanetError, Project, open_project

_LIBRARY = "epanet/libepanet/linux-x64/libepanet22.so"
_FIRST_ERROR_CODE = 100
# EPANET 2.3 writes these into every file, and 2.2 refuses them even where they change nothing.
_IDLE_IN_2_3 = re.compile(
    r"^\s*BACKFLOW ALLOWED\s+YES.*$|^\[LEAKAGE\](?=(\s|;.*\n)*\[)", re.M | re.I
)
# 2.2 would run a disabled control as if it were enabled.
_MISREAD_BY_2_2 = re.compile(r"^[^;\n]*\bDISABLED\s*(;.*)?$", re.M | re.I)


def _library() -> ctypes.CDLL:
    """Load it without importing wntr, which would bring pandas and matplotlib with it."""
    spec = importlib.util.find_spec("wntr")
    if spec is None or spec.origin is None:
        raise OSError("wntr is not installed")
    return ctypes.CDLL(str(Path(spec.origin).parent / _LIBRARY))


class WntrProject(Project):
    """The same calls, made on wntr's library. Its own wrapper offers too few of them."""

    def __init__(self) -> None:
        self._library = _library()
        self._handle = ctypes.c_void_p()
        self._library.EN_createproject(ctypes.byref(self._handle))

    def call(self, function: str, *arguments: object) -> int:
        code: int = getattr(self._library, f"EN_{function}")(self._handle, *map(_to_c, arguments))
        if code >= _FIRST_ERROR_CODE:
            raise EpanetError(code)
        return code

    def node_values(self, what: int) -> Floats:
        return self._each(self._library.EN_getnodevalue, Count.NODES, what)

    def link_values(self, what: int) -> Floats:
        return self._each(self._library.EN_getlinkvalue, Count.LINKS, what)

    def close(self) -> None:
        self._library.EN_deleteproject(self._handle)

    def _each(self, getter: Any, count: Count, what: int) -> Floats:
        value = ctypes.c_double()
        place, handle, code = ctypes.byref(value), self._handle, int(what)
        values = []
        for index in self.indexes(count):
            getter(handle, index, code, place)
            values.append(value.value)
        return np.array(values)


@contextmanager
def open_engine(inp: str, *, fast: bool = False) -> Iterator[Project]:
    """Open the text of a tidy INP file in L/s and metres.

    `fast` asks for EPANET 2.3, which gives all results in one call, and not in one for each node.
    """
    needs_2_3 = fast or _MISREAD_BY_2_2.search(inp)
    project = None if needs_2_3 else _open_in_wntr(_IDLE_IN_2_3.sub("", inp))
    if project is None:
        with open_project(inp) as newer:
            newer.call("setreport", "MESSAGES NO")  # or months of warnings fill its report
            yield newer
        return
    try:
        yield project
    finally:
        project.close()


def _open_in_wntr(inp: str) -> WntrProject | None:
    try:
        project = WntrProject()
    except OSError:
        return None
    with tempfile.TemporaryDirectory(prefix="mpcd-") as folder:
        file = Path(folder, "plant.inp")
        file.write_text(inp, encoding="utf-8")
        try:
            project.call("open", str(file), os.devnull, "")
        except EpanetError:
            project.call("close")
            project.close()
            return None
    return project


def _to_c(value: object) -> object:
    if isinstance(value, float):
        return ctypes.c_double(value)
    if isinstance(value, int | np.integer):
        return ctypes.c_long(int(value))
    return value.encode() if isinstance(value, str) else value
