"""The tables. `record` holds a whole record; the other columns repeat what lists and filters need.

A change here needs a migration in `migrations/versions/`, and its number in `REVISION`.
"""

from datetime import UTC, datetime

import sqlalchemy as sa

REVISION = "0001"
VERSION_TABLE = "mpcd_version"


class UtcTime(sa.TypeDecorator[datetime]):
    """A time in UTC, also on SQLite, which keeps no zone."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


metadata = sa.MetaData()

runs = sa.Table(
    "mpcd_runs",
    metadata,
    # The order of arrival, which says what is latest even after the clock has been put back.
    sa.Column("number", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
    sa.Column("id", sa.Text, nullable=False),
    sa.Column("site", sa.Text, nullable=False),
    sa.Column("started", UtcTime, nullable=False),
    sa.Column("mode", sa.Text, nullable=False),
    sa.Column("trigger", sa.Text, nullable=False),
    sa.Column("outcome", sa.Text, nullable=False),
    sa.Column("summary", sa.Text, nullable=False),
    sa.Column("fingerprint", sa.Text, nullable=False),
    sa.Column("objective", sa.Double),
    sa.Column("record", sa.LargeBinary, nullable=False),
    sa.Index("mpcd_runs_by_id", "id", unique=True),
    sa.Index("mpcd_runs_by_arrival", "site", "number"),
    sa.Index("mpcd_runs_by_time", "site", "started", "outcome"),
)

snapshots = sa.Table(
    "mpcd_snapshots",
    metadata,
    sa.Column("fingerprint", sa.Text, primary_key=True),
    # Apart from the record, so that a list of runs need not unpack a whole network.
    sa.Column("settings", sa.JSON, nullable=False),
    sa.Column("record", sa.LargeBinary, nullable=False),
)

beats = sa.Table(
    "mpcd_beats",
    metadata,
    sa.Column("site", sa.Text, primary_key=True),
    sa.Column("record", sa.LargeBinary, nullable=False),
)
