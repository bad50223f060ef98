"""Tables as CSV, one file for each valve."""

import csv
import io
from urllib.parse import quote

from mpcd.studies.tables.controllers import FlowModulation, TimeModulation
from mpcd.studies.tables.design import TableSet

_FIRST_COLUMN = {TimeModulation.kind: "time", FlowModulation.kind: "flow_l_s"}


def file_name(link: str, kind: str) -> str:
    """An ID may hold any character, so those that a path cannot take are written as %2F is."""
    return f"{quote(link, safe='')}-{kind}.csv"


def table_csv(tables: TableSet, link: str) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([(_FIRST_COLUMN[tables.kind], "setpoint_m"), *tables.rows[link]])
    return text.getvalue()
