"""Drop the readings that are not of good quality, and say how many."""

from collections import Counter, defaultdict

import numpy as np

from mpcd.errors import InputError
from mpcd_adapters.files.formats.gather import GatheredSeries
from mpcd_adapters.files.formats.quality import (
    Qualities,
    QualityCodes,
    good_quality_remedy,
    some_codes,
)

_BLANK = 0  # its place among a column's codes


def drop_bad_quality(gathered: list[GatheredSeries], qualities: Qualities, place: str) -> list[str]:
    """Put NaN in place of each such value, and return what the user must be told."""
    used, warnings = defaultdict[QualityCodes, set[int]](set), list[str]()
    for series in gathered:
        has_value = np.isfinite(series.values)
        for pool, stored in series.qualities.items():
            used[pool].update(np.flatnonzero(np.bincount(np.asarray(stored)[has_value])).tolist())
    judged = {pool: qualities.judge(pool, codes, warnings) for pool, codes in used.items()}
    readings, dropped, reasons = 0, 0, Counter[str]()
    for series in gathered:
        values, is_break = np.asarray(series.values), np.asarray(series.is_break)
        has_value, is_bad = np.isfinite(values), np.zeros(len(values), dtype=bool)
        for pool, stored in series.qualities.items():
            (is_good, doubts_blank), codes = judged[pool], np.asarray(stored)
            is_blank = codes == _BLANK
            if doubts_blank and (is_blank & has_value).any() and is_good[codes[~is_blank]].any():
                line = series.lines[int(np.argmax(is_blank & has_value))]
                raise InputError(
                    f"{series.place}, line {line}, column '{pool.heading}': the quality is blank, "
                    f"where other rows say good. {good_quality_remedy(pool)} `blank` is a code."
                )
            counts = np.bincount(codes[has_value & ~is_bad], minlength=len(is_good)) * ~is_good
            for code, count in zip(pool.codes, counts.tolist(), strict=True):
                reasons[f"{pool.kind} {code}"] += count
            is_bad |= ~is_good[codes] & (has_value | ~is_blank)
        readings += int(has_value.sum())
        dropped += int((has_value & is_bad).sum())
        values[is_bad], is_break[is_bad] = np.nan, True
    why = some_codes([f"{count:,} for {reason}" for reason, count in (+reasons).most_common()])
    summary = f"{place}: {dropped:,} of {readings:,} rows were dropped for their quality"
    return [*warnings, f"{summary}: {why}." if dropped else f"{summary}."]
