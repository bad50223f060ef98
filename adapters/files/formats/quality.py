"""Which readings a historian calls good.

Makers give one number different meanings: 0 is good in OPC UA, IP.21 and Wonderware, and bad in
OPC DA and Ignition. So a column's codes are judged together, and never one by one.
"""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpcd.arrays import Bools, Ints
from mpcd.errors import InputError
from mpcd_adapters.files.formats.headings import bare
from mpcd_adapters.files.formats.numbers import NOTHING, TRUTHS
from mpcd_adapters.files.units import split_unit

Verdict = bool | None
"""Whether a code is good; None if that is not certain."""
Scheme = Callable[[int], Verdict]

BLANK = "blank"
_GOOD_FLAGS = ("isgood", "good", "isvalid", "valid", "validity")
_BAD_FLAGS = ("isquestionable", "questionable", "isbad", "bad", "suspect", "invalid", "uncertain")
_FLAGS = (*_GOOD_FLAGS, *_BAD_FLAGS)
_CODES = (
    *("qualitydetail", "opcquality", "dataintegrity", "statuscode", "qualitycode", "qualityflag"),
    *("dataquality", "quality", "qstatus", "status", "qualität", "qualité", "calidad", "qual"),
    *("flags", "flag", "qc", "q"),
)
_WORD = "|".join((*_CODES, *_FLAGS))
_KIND = re.compile(
    rf"(?:iptrend)?({_WORD})(?<!^q)\d{{0,3}}|(q)"
)  # pandas numbers repeated headings
_BEFORE_NAME = re.compile(r"(quality|status)_(.+)")
_GOOD_WORD = re.compile(r"(ihopc|opcquality|nonspecific)?good.*|ok|okay|valid|normal|g|gut|bon")
_BAD_WORD = re.compile(
    r"bad|uncertain|suspect|questionable|doubtful|invalid|unreliable|notgood|error|fail|fault|stale"
    r"|timeout|notconnected|disconnect|offline|missing|nodata|outof|disabled|schlecht|mauvais|^[bu]$"
)
_SHOWN = 6  # codes in one message


def split_quality(heading: str) -> tuple[str, str] | None:
    """Part `north quality` or `north.StatusCode` into its series and its kind, both `bare`."""
    name, unit = split_unit(heading)
    heading = name if unit and not _KIND.fullmatch(_key(unit)) else heading
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z0-9])(?=[A-Z][a-z])", " ", heading).casefold())
    for count in range(len(words)):
        if found := _KIND.fullmatch("".join(words[count:])):
            return "".join(words[:count]), found[1] or found[2]
    found = _BEFORE_NAME.fullmatch("_".join(words))
    return (bare(found[2]), found[1]) if found else None


def is_quality_word(cell: object) -> bool:
    return _judge_word(_code(cell)) is not None


@dataclass(eq=False)
class QualityCodes:
    """The codes of all the columns of one kind, in all the files."""

    place: str
    heading: str
    """That of the first such column."""
    kind: str
    maker: str | None
    given: frozenset[str] | None
    """The good codes, if the user named this column."""
    codes: dict[str, int] = field(default_factory=lambda: {BLANK: 0})

    def encode(self, cells: Sequence[object]) -> Ints:
        """Return each cell's place in `codes`."""
        places = {c: self.codes.setdefault(_code(c), len(self.codes)) for c in dict.fromkeys(cells)}
        return np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))

    def verdicts(self) -> dict[str, Verdict]:
        found: dict[str, Verdict]
        if self.kind in _FLAGS:
            truths = TRUTHS | {"0": False, "1": True, "-1": True}
            found = {code: truth == (self.kind in _GOOD_FLAGS) for code, truth in truths.items()}
            found |= {BLANK: True} if self.kind in _BAD_FLAGS else {}
        else:
            numbers = {code: int(code) for code in self.codes if re.fullmatch(r"-?\d{1,12}", code)}
            scheme = _scheme(self.kind, self.maker, set(numbers.values()))
            found = {code: scheme(number) for code, number in numbers.items()}
        return {code: found.get(code, _judge_word(code)) for code in self.codes}


class Qualities:
    """Gathers the columns of quality, and judges their codes once all have been seen."""

    def __init__(self, good_quality: Sequence[str]) -> None:
        self._named: dict[str, frozenset[str]] = {}
        for text in good_quality:
            column, _, codes = text.rpartition("=")
            listed = frozenset(_code(code.strip()) for code in codes.split(","))
            key = _key(column)
            self._named[key] = self._named.get(key, frozenset()) | listed
        self._unnamed = self._named.pop("", None)
        self._pools: dict[tuple[str, str | None, str], QualityCodes] = {}

    def codes_of(self, place: str, header: Sequence[str], column: int) -> QualityCodes:
        heading = header[column]
        found = split_quality(heading)
        assert found
        named = next((key for key in (_key(heading), found[1]) if key in self._named), "")
        kind, maker = found[1], _maker(header)
        pool = QualityCodes(place, heading, kind, maker, self._named.get(named))
        return self._pools.setdefault((kind, maker, named), pool)

    def check_hints(self, place: str) -> None:
        unused = self._named.keys() - {named for _, _, named in self._pools}
        if unused or (self._unnamed and not self._pools):
            known = ", ".join(f"'{pool.heading}'" for pool in self._pools.values()) or "none"
            raise InputError(
                f"--good-quality: {place} has no such column of quality. It has {known}. "
                "Head the column 'quality'."
            )

    def judge(
        self, pool: QualityCodes, used: Collection[int], warnings: list[str]
    ) -> tuple[Bools, bool]:
        """Tell which codes are good, and whether a blank is in doubt beside a good one.

        `used` are the codes of the rows that have a value.
        """
        verdicts = pool.verdicts()
        codes = [code for code, place in pool.codes.items() if place in used]
        doubtful = [code for code in codes if verdicts[code] is None and code != BLANK]
        if (given := self._given(pool, bool(doubtful))) is not None:
            return np.array([code in given or "*" in given for code in pool.codes]), False
        where = f"{pool.place}, column '{pool.heading}'"
        if doubtful and len(codes) == 1:  # It tells no reading from another.
            warnings.append(f"{where}: every reading has {codes[0]}, which is taken for good.")
            verdicts[codes[0]] = True
        elif doubtful:
            raise InputError(
                f"{where}: it is not certain what the quality {doubtful[0]} means. The column has "
                f"{some_codes(codes)}. {good_quality_remedy(pool)}"
            )
        good = np.array([bool(verdicts[code]) or code == BLANK for code in pool.codes])
        return good, verdicts[BLANK] is None

    def _given(self, pool: QualityCodes, is_in_doubt: bool) -> frozenset[str] | None:
        """Codes that name no column are for those in doubt, and for a table's main one."""
        if pool.given is not None:
            return pool.given
        is_main = pool.kind not in (*_FLAGS, "qualitydetail", "opcquality")
        return self._unnamed if is_in_doubt or is_main or len(self._pools) == 1 else None


def good_quality_remedy(pool: QualityCodes) -> str:
    return f'List the good ones with --good-quality "{pool.heading}=CODE,CODE", or give * for all.'


def some_codes(codes: Sequence[str]) -> str:
    return ", ".join(codes[:_SHOWN]) + (" and more" if len(codes) > _SHOWN else "")


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def _code(cell: object) -> str:
    """Write a code one way, whether it came as 192, 192.0, 0xC0 or 16#C0."""
    text = str(cell).casefold()
    if found := re.fullmatch(
        r"(?:0x|16#|&h)([0-9a-f]{1,8})|((?:[48c][0-9a-f]|00)[0-9a-f]{6})", text
    ):
        return str(int(found[1] or found[2], 16))
    if re.fullmatch(r"-?\d{1,3}([,. ']\d{3})+", text) and not re.fullmatch(r"\d+[.,]000", text):
        return re.sub(r"[^-\d]", "", text)
    if re.fullmatch(r"[-+]?\d{1,12}([.,]0*)?|\d[.,]\d+e\+?0?9", text):
        return str(int(float(text.replace(",", "."))))
    return BLANK if text in NOTHING else text


def _judge_word(code: str) -> Verdict:
    word = _key(code)
    if _GOOD_WORD.fullmatch(word):
        return not re.search("questionable|suspect", word)
    return False if _BAD_WORD.search(word) else None


def _maker(header: Sequence[str]) -> str | None:
    """Know a historian by the names of its table's columns."""
    names = set(map(bare, header))
    if {"name", "ts"} <= names or any(name.startswith("iptrend") for name in names):
        return "ip21"
    if {"tagname", "datetime"} <= names or names & {"qualitydetail", "vvalue", "wwtagkey"}:
        return "wonderware"
    return "opcua" if names & {"sourcetimestamp", "servertimestamp", "nodeid"} else None


def _scheme(kind: str, maker: str | None, codes: set[int]) -> Scheme:
    """Go by the column's name, then by its table's, and then by codes that only one scheme has."""
    named: dict[str, Scheme] = {
        "dataintegrity": lambda code: code == 192,
        "opcquality": lambda code: code & 0xC0 == 0xC0,
        "qualitydetail": _wonderware_detail,
    }
    if kind in named:
        return named[kind]
    if any(192 <= code < 220 for code in codes):
        return _opc_da
    if kind == "statuscode" or any(
        _opc_ua(code) is not None and abs(code) > 0xFFFF for code in codes
    ):
        return _opc_ua
    if maker == "ip21" and kind in ("status", "qstatus"):
        return {0: True, 1: False, 2: False, 4: True, 5: False, 6: False}.get  # 4 is for an edit
    if kind == "quality" and (maker == "wonderware" or 133 in codes or codes == {0, 1, 16}):
        return {0: True, 133: True, 1: False, 16: False}.get
    if codes and all(code == 0 or -400 < code < -190 for code in codes) and min(codes) < 0:
        return lambda code: code == 0  # PI's system states
    return _opc_ua if maker == "opcua" else lambda code: None


def _opc_da(code: int) -> Verdict:
    """Ignition's codes above 255 are all bad, but a maker may also add a byte to a good one."""
    if 0 <= code < 256:
        return code >= 192
    return None if code > 0 and code & 0xFF in (192, 193, 194, 195, 216) else False


def _opc_ua(code: int) -> Verdict:
    """The top two bits give the severity. The low ten are zero unless the next bit is set."""
    if not -(2**31) <= code < 2**32 or -(2**30) <= code < 0:
        return None
    if code % 2**32 >> 30:
        return False
    return True if code & 0x3FF == 0 or code & 0x400 else None


def _wonderware_detail(code: int) -> Verdict:
    if 192 <= code < 220 or code in (44, 150, 151, 252):  # The last four mark a first good value.
        return True
    return False if 0 <= code < 192 or code in (248, 249, 65536) else None
