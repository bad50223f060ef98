"""Make pandas tables. pandas loads on first use: a lean install and the daemon do without it."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame as DataFrame


def frame_of_rows(rows: Iterable[Sequence[Any]], columns: Sequence[str]) -> "DataFrame":
    import pandas

    return pandas.DataFrame(list(rows), columns=list(columns))


def frame_over_time(times: Iterable[datetime], columns: Mapping[Any, Any]) -> "DataFrame":
    import pandas

    return pandas.DataFrame(dict(columns), index=pandas.DatetimeIndex(list(times), name="time"))
