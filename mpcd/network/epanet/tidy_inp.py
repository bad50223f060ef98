"""Turn an INP file, as a modeller or a vendor's tool saved it, into one that EPANET opens."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches
from typing import NamedTuple

from mpcd.errors import InputError, suggestion
from mpcd.network.epanet.curves import impossible_curve
from mpcd.network.epanet.toolkit import EpanetError, open_project, safe_for_quotes

MAX_JUNCTIONS = 200_000

_NODES = ("JUNCTIONS", "RESERVOIRS", "TANKS")
_LINKS = ("PIPES", "PUMPS", "VALVES")
# Their rows describe an element that is defined elsewhere, and often outlive it.
_ATTRIBUTES = ("DEMANDS", "EMITTERS", "STATUS", "LEAKAGE")
_HYDRAULIC = (*_NODES, *_LINKS, *_ATTRIBUTES, "CONTROLS", "RULES", "PATTERNS", "CURVES")
_SETTINGS = ("TIMES", "OPTIONS")
_DRAWING = ("TITLE", "COORDINATES", "VERTICES", "LABELS", "BACKDROP", "TAGS", "REPORT")
_QUALITY = ("QUALITY", "SOURCES", "REACTIONS", "MIXING", "ENERGY", "ROUGHNESS")
_SECTIONS = (*_HYDRAULIC, *_SETTINGS, *_DRAWING, *_QUALITY)
# How the options that change the hydraulics begin. A bad value in one of them is an error.
_HYDRAULIC_OPTIONS = (
    "UNIT",
    "HEADL",
    "PRES",
    "DEMAND",
    "EMIT",
    "BACKF",
    "MINI",
    "REQ",
    "PATT",
    "VISC",
)
_HYDRAULIC_TIMES = ("HYDR", "PATT", "RULE", "START")
_UNDEFINED = {203: _NODES, 204: _LINKS, 205: ("PATTERNS",), 206: ("CURVES",)}
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_LONGEST_COMMENT = 200
_FACTORS_PER_ROW = 24  # EPANET silently drops what follows a row's 40th word
_REPORTED = re.compile(
    r"Error (\d+): ([^\n]*?)(?: in \[?(\w+)\]? section| in following line of Rule [^\n]*?)?"
    r":[ \t]*\n([^\n]*)"
)


@dataclass(frozen=True)
class Inp:
    """Text that EPANET opens, and what was set aside to get there."""

    text: str
    warnings: tuple[str, ...]


class _Row(NamedTuple):
    line: int
    section: str
    text: str

    @property
    def key(self) -> tuple[str, str]:
        """What is left of the row in EPANET's report."""
        return self.section, self.text.partition(";")[0].strip()

    @property
    def words(self) -> list[str]:
        return [
            word.strip('"') for word in re.findall(r'"[^"]*"|[^ ]+', self.text.partition(";")[0])
        ]


def tidy(text: str, name: str) -> Inp:
    """Tidy the file's text; `name` is what errors call the file."""
    # EPANET splits only at spaces and tabs. A no-break space is part of an ID where a modeller's
    # tool made the ID, and stands for a space where the text was pasted from a page.
    odd_ids, in_use = _ids_with_odd_blanks(text)
    if not odd_ids:
        return _tidy(text, name, ())
    first, second = (odd_ids, ()) if in_use else ((), odd_ids)
    try:
        return _tidy(text, name, first)
    except InputError as refusal:
        try:
            return _tidy(text, name, second)
        except InputError:
            raise refusal from None


def _ids_with_odd_blanks(text: str) -> tuple[set[str], bool]:
    """Return what may be such IDs, and whether one is also referred to, which settles it."""
    ids, mentions = set(), Counter[str]()
    for line in () if text.isascii() else text.split("\n"):
        words = [word.strip() for word in re.findall(r"[^ \t]+", line.partition(";")[0])]
        odd = [word for word in words if len(word.split()) > 1]
        if len(words) > 1 and words[0] in odd:
            ids.add(words[0])
        mentions.update(word for word in words[1:] if word in odd)
    return ids, any(mentions[name] for name in ids)


def _tidy(text: str, name: str, odd_ids: Collection[str]) -> Inp:
    rows, warnings = _rows(text, name, odd_ids)
    rows = [new for row in rows for new in _without_old_pump_form(row)]
    junctions = sum(row.section == "JUNCTIONS" for row in rows)
    if not junctions:
        raise InputError(
            f"{name}: there are no [JUNCTIONS]. Export the model as an EPANET INP file."
        )
    if junctions > MAX_JUNCTIONS:
        raise InputError(
            f"{name}: {junctions:,} junctions are over the limit of {MAX_JUNCTIONS:,}. "
            "Split the model by zone."
        )
    while True:
        text = _join(rows)
        try:
            with open_project(text) as project:
                project.call("openH")  # where EPANET checks connections, tanks and pump curves
                curve = impossible_curve(project)
            if curve:
                line = next(r.line for r in rows if (r.section, r.words[0]) == ("CURVES", curve[0]))
                raise InputError(
                    f"{name}, line {line}: curve '{curve[0]}' {curve[1]}. Correct its points."
                )
            _refuse_non_numbers(rows, name)
            return Inp(text, tuple(warnings))
        except EpanetError as error:
            rows, more = _without_refused(rows, error, name)
            warnings += more


def _refuse_non_numbers(rows: list[_Row], name: str) -> None:
    """EPANET reads the `nan` and `inf` that scripts write for a gap as numbers."""
    suspects = [row for row in rows if "nan" in (text := row.text.lower()) or "inf" in text]
    ids = {row.words[0] for row in suspects}
    for row in (row for row in suspects if row.section in _HYDRAULIC and row.section != "RULES"):
        for word in row.words[1:]:
            if _NOT_FINITE.fullmatch(word) and word not in ids:
                raise InputError(
                    f"{name}, line {row.line}: '{row.words[0]}' has '{word}' in [{row.section}]. "
                    "Give a number."
                )


def _without_old_pump_form(row: _Row) -> list[_Row]:
    """EPANET 2.2 still reads a pump's power, or the points of its curve, as bare numbers."""
    if row.section != "PUMPS":
        return [row]
    words = re.findall(r'"[^"]*"|[^ ]+', row.text.partition(";")[0])
    pump, numbers = " ".join(words[:3]), words[3:]
    if not all(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", word, re.IGNORECASE) for word in numbers):
        return [row]
    match numbers:
        case [power]:
            return [_Row(row.line, "PUMPS", f"{pump} POWER {power}")]
        case [head, flow]:
            points = [(flow, head)]
        case [shutoff, head, flow, last_head, last_flow, *_]:
            points = [("0", shutoff), (flow, head), (last_flow, last_head)]
        case _:
            return [row]
    curve = f"pump~{row.line}"
    return [
        _Row(row.line, "PUMPS", f"{pump} HEAD {curve}"),
        *(_Row(row.line, "CURVES", f"{curve} {flow} {head}") for flow, head in points),
    ]


def _spaced(data: str, odd_ids: Collection[str]) -> str:
    """Put plain spaces between the words."""
    if '"' in data:
        return re.sub(r"\s", " ", data).strip()
    if not odd_ids:
        return " ".join(data.split())
    words = (word.strip() for word in re.findall(r"[^ \t]+", data))
    return " ".join(word if word in odd_ids else " ".join(word.split()) for word in words if word)


def _rows(text: str, name: str, odd_ids: Collection[str]) -> tuple[list[_Row], list[str]]:
    rows: list[_Row] = []
    warnings: list[str] = []
    section = None
    for number, line in enumerate(text.split("\n"), 1):
        data, mark, comment = line.partition(";")
        data = _spaced(data, odd_ids)
        if data.startswith("[") and (heading := re.match(r"\[\s*([^\]]*?)\s*\]", data)):
            section = heading[1].upper()
            if section == "END":
                break
            if section not in _SECTIONS:
                warnings.append(_unknown_section(section, f"{name}, line {number}"))
                section = None
        elif data and section == "PATTERNS" and '"' not in data:
            pattern, *factors = data.split(" ")
            for first in range(0, len(factors) or 1, _FACTORS_PER_ROW):
                some = " ".join(factors[first : first + _FACTORS_PER_ROW])
                rows.append(_Row(number, section, f"{pattern} {some}"))
        elif data and section:
            kept = f"{data} ;{comment[:_LONGEST_COMMENT]}" if mark and comment.strip() else data
            rows.append(
                _Row(number, section, kept[:_LONGEST_COMMENT] if section == "TITLE" else kept)
            )
    return rows, warnings


def _unknown_section(section: str, where: str) -> str:
    if meant := get_close_matches(section, (*_HYDRAULIC, *_SETTINGS), n=1, cutoff=0.87):
        raise InputError(f"{where}: unknown section [{section}]. Did you mean [{meant[0]}]?")
    return f"{where}: EPANET has no section [{section}], so it is ignored."


def _join(rows: list[_Row]) -> str:
    """Write the sections in the order that EPANET needs: elements before what refers to them."""
    by_section: dict[str, list[str]] = {section: [] for section in ("TITLE", *_SECTIONS)}
    for row in rows:
        by_section[row.section].append(row.text)
    parts = (f"[{section}]\n" + "\n".join(texts) for section, texts in by_section.items() if texts)
    return safe_for_quotes("\n\n".join(parts) + "\n\n[END]\n")


def _without_refused(
    rows: list[_Row], error: EpanetError, name: str
) -> tuple[list[_Row], list[str]]:
    """Drop the rows that EPANET refused, if that leaves the hydraulics as they were meant."""
    by_text = {row.key: row for row in rows}
    dropped: set[tuple[str, str]] = set()
    warnings = []
    for code, problem, section, text in _REPORTED.findall(error.report):
        key = _Row(0, section.upper() or "RULES", text).key
        if (row := by_text.get(key)) is None:
            continue
        dropped.add(key)
        if row.section in (*_DRAWING, *_QUALITY):
            continue
        where = f"{name}, line {row.line}: {problem} in [{row.section}]"
        remedy = _remedy(int(code), problem, row, rows)
        if not _is_harmless(int(code), row, remedy):
            raise InputError(f"{where}. {remedy}")
        warnings.append(f"{where}, so the row is ignored.")
    if not dropped:
        causes = re.findall(r"Error \d+: ([^\n]*?):?[ \t]*$", error.report, re.MULTILINE)
        cause = " ".join(causes[0].split()) if causes else error
        raise InputError(f"{name}: {cause}. Mend the model until EPANET runs it.")
    return [row for row in rows if row.key not in dropped], warnings


def _remedy(code: int, problem: str, row: _Row, rows: list[_Row]) -> str:
    if code in _UNDEFINED:
        known = (other.words[0] for other in rows if other.section in _UNDEFINED[code])
        return suggestion(problem.split()[-1], known, "Define it, or remove the row.")
    if re.search(r"\d,\d", row.text):
        return "Write numbers with a decimal point, and no thousands separator."
    return f"Correct the row '{row.text[:80]}'."


def _is_harmless(code: int, row: _Row, remedy: str) -> bool:
    if row.section in _SETTINGS:
        hydraulic = _HYDRAULIC_OPTIONS if row.section == "OPTIONS" else _HYDRAULIC_TIMES
        return not row.text.upper().startswith(hydraulic)
    stale = row.section in _ATTRIBUTES and code in (203, 204)
    return stale and "Letter case" not in remedy
