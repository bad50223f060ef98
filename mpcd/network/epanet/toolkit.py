"""The EPANET 2.3 toolkit, through ctypes, which reads a whole array in one call.

Indexes here are EPANET's, from 1. Arrays come back in the same order, from 0.
"""

import ctypes
import importlib.util
import os
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mpcd.arrays import Floats
from mpcd.errors import MpcdError
from mpcd.network.codes import LITRES_PER_SECOND, METRES, Count, Link, Node, Option

KW_PER_HORSEPOWER = 0.7457

_FIRST_ERROR_CODE = 100  # lower codes are warnings
_PARSER_LOCK = threading.Lock()  # EPANET's parser keeps global state
_INTEGERS = (int, np.integer)
_C_TYPES: dict[str, Any] = {"i": ctypes.c_int, "l": ctypes.c_long, "d": ctypes.c_double}


class EpanetError(MpcdError):
    """EPANET refused a call. `report` has its details, where it wrote any."""

    def __init__(self, code: int, report: str = "") -> None:
        message = ctypes.create_string_buffer(256)
        _library().EN_geterror(code, message, 255)
        super().__init__(f"EPANET: {message.value.decode()}")
        self.code = code
        self.report = report


@cache
def _library() -> ctypes.CDLL:
    spec = importlib.util.find_spec("epanet")
    if spec is None or spec.origin is None:
        raise MpcdError("The EPANET library is missing. Install owa-epanet or epanet-plus.")
    module = Path(spec.origin)
    # owa-epanet keeps the library beside its package's files; epanet-plus is the library.
    if module.suffix == ".py":
        module = next(module.parent.glob("libepanet2.*"))
    return ctypes.CDLL(str(module))


def _check(code: int) -> int:
    if code >= _FIRST_ERROR_CODE:
        raise EpanetError(code)
    return code


def _to_c(value: object) -> object:
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, float):
        return ctypes.c_double(value)
    if isinstance(value, _INTEGERS):
        return ctypes.c_long(int(value))
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    return value


class Project:
    """An open model. A Python float is passed as a C double, and an int as an integer."""

    def __init__(self) -> None:
        self.own_units = (LITRES_PER_SECOND, float(METRES))
        """The codes of the file's units of flow and of pressure."""
        self._handle = ctypes.c_void_p()
        _library().EN_createproject(ctypes.byref(self._handle))

    def call(self, function: str, *arguments: object) -> int:
        """Call `EN_<function>`, and return its warning code."""
        return _check(getattr(_library(), "EN_" + function)(self._handle, *map(_to_c, arguments)))

    def get(self, function: str, results: str, *arguments: object) -> list[Any]:
        """Call a function whose last arguments are results, of C types (i)nt, (l)ong, (d)ouble."""
        places = [_C_TYPES[letter]() for letter in results]
        self.call(function, *arguments, *map(ctypes.byref, places))
        return [place.value for place in places]

    def integer(self, function: str, *arguments: object) -> int:
        return int(self.get(function, "i", *arguments)[0])

    def number(self, function: str, *arguments: object) -> float:
        return float(self.get(function, "d", *arguments)[0])

    def seconds(self, function: str, *arguments: object) -> int:
        return int(self.get(function, "l", *arguments)[0])

    def name(self, function: str, index: int) -> str:
        text = ctypes.create_string_buffer(64)
        self.call(function, index, text)
        return text.value.decode(errors="replace")

    def names(self, function: str, indexes: range) -> tuple[str, ...]:
        """Call `name` for many elements, without converting the arguments each time."""
        call, text, found = getattr(_library(), "EN_" + function), (ctypes.c_char * 64)(), []
        for index in indexes:
            _check(call(self._handle, index, text))
            found.append(text.value.decode(errors="replace"))
        return tuple(found)

    def table(self, function: str, results: str, arguments: Iterable[Sequence[int]]) -> Floats:
        """Call `get` for many elements likewise, and return a row of results for each."""
        call, rows = getattr(_library(), "EN_" + function), []
        places = [_C_TYPES[letter]() for letter in results]
        pointers = [ctypes.byref(place) for place in places]
        for own in arguments:
            _check(call(self._handle, *own, *pointers))
            rows.extend([place.value for place in places])
        return np.array(rows, dtype=float).reshape(-1, len(results))

    def indexes(self, what: Count) -> range:
        return range(1, self.integer("getcount", what) + 1)

    def node_values(self, what: Node) -> Floats:
        return self._values(_library().EN_getnodevalues, Count.NODES, what)

    def link_values(self, what: Link) -> Floats:
        return self._values(_library().EN_getlinkvalues, Count.LINKS, what)

    def _values(self, call: Any, elements: Count, what: int) -> Floats:
        """This runs at every hydraulic event, so it converts no arguments."""
        count = ctypes.c_int()
        _check(_library().EN_getcount(self._handle, elements, ctypes.byref(count)))
        values = (ctypes.c_double * count.value)()
        _check(call(self._handle, what, values))
        return np.frombuffer(memoryview(values))

    def text(self) -> str:
        """Return the model as an INP file."""
        with _file_in_memory() as saved:
            self.call("saveinpfile", str(saved))
            text = saved.read_text(encoding="utf-8", errors="replace")
        # EPANET reads an ID with a space only in quotes, but saves it without.
        for what, function in (
            (Count.NODES, "getnodeid"),
            (Count.LINKS, "getlinkid"),
            (Count.PATTERNS, "getpatternid"),
        ):
            names = self.names(function, self.indexes(what))
            for name in (name for name in names if " " in name):
                text = re.sub(rf"(?<!\S)({re.escape(name)})(?!\S)", r'"\1"', text)
        return safe_for_quotes(text)

    def close_solver(self) -> None:
        """EPANET frees its solver's matrices only here, and not when the project is closed."""
        _library().EN_closeH(self._handle)

    def close(self) -> None:
        self.close_solver()
        _library().EN_deleteproject(self._handle)


@contextmanager
def open_project(inp: str) -> Iterator[Project]:
    """Open the text of an INP file, in L/s and metres whatever its own units."""
    with _file_in_memory() as model, _file_in_memory() as report:
        model.write_text(inp, encoding="utf-8")
        project = Project()
        try:
            with _PARSER_LOCK:
                project.call("open", str(model), str(report), "")
            project.call("setstatusreport", 0)
            _convert_units(project)
            yield project
        except EpanetError as error:
            project.close_solver()
            project.call("close")  # flushes the report
            raise EpanetError(error.code, report.read_text(errors="replace")) from None
        finally:
            project.close()


@contextmanager
def _file_in_memory() -> Iterator[Path]:
    """EPANET reads and writes only named files, and planning must go on when the disk is full."""
    descriptor = os.memfd_create("mpcd")
    try:
        yield Path(f"/proc/self/fd/{descriptor}")
    finally:
        os.close(descriptor)


def safe_for_quotes(inp: str) -> str:
    """After a quoted ID, EPANET reads past the row's end. Give it blanks to find there."""
    if '"' not in inp:
        return inp
    return re.sub(r'(?m)^([^;\n"]*"[^;\n]*?) *(;.*)?$', rf"\1 ;{' ' * 100}", inp)


def _convert_units(project: Project) -> None:
    project.own_units = (
        project.integer("getflowunits"),
        project.number("getoption", Option.PRESSURE_UNITS),
    )
    project.call("setflowunits", LITRES_PER_SECOND)
    project.call("setoption", Option.PRESSURE_UNITS, float(METRES))
    # EPANET 2.3 holds a pump's power in horsepower, yet in metric units it runs and saves that
    # number as kilowatts. Handing it kilowatts gives the power that the file meant.
    for index, horsepower in enumerate(project.link_values(Link.POWER), 1):
        if horsepower > 0:
            project.call("setlinkvalue", index, Link.POWER, horsepower * KW_PER_HORSEPOWER)
