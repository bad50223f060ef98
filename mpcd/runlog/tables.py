"""The tables. `record` holds a whole record; the other columns repeat what lists and filters need.

A change here needs a migration in `migrations/versions/`, and its number in `REVISION`.
"""

from datetime import UTC, datetime

import sqlalchemy as sa

REVISION = "0003"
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
    # The codes of its alarms, between spaces. Null until a run of revision 0001 has been indexed.
    sa.Column("alarms", sa.Text),
    sa.Column("figures", sa.LargeBinary),
    sa.Index(
        "mpcd_runs_to_index",
        "site",
        "number",
        sqlite_where=sa.text("alarms IS NULL"),
        postgresql_where=sa.text("alarms IS NULL"),
    ),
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

# These three have a column for each field of their records, in order.
episodes = sa.Table(
    "mpcd_alarms",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("site", sa.Text, nullable=False),
    sa.Column("code", sa.Text, nullable=False),
    sa.Column("raised", UtcTime, nullable=False),
    sa.Column("cleared", UtcTime),
    sa.Column("place", sa.Text),
    sa.Column("value", sa.Double),
    sa.Column("message", sa.Text, nullable=False),
    sa.Column("acknowledged", UtcTime),
    sa.Column("acknowledged_by", sa.Text),
    sa.Column("note", sa.Text),
    sa.Index("mpcd_alarms_by_time", "site", "raised"),
    sa.Index("mpcd_alarms_by_end", "site", "cleared"),
)

overrides = sa.Table(
    "mpcd_overrides",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("site", sa.Text, nullable=False),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("element", sa.Text),
    sa.Column("pressure_m", sa.Double),
    sa.Column("start", UtcTime, nullable=False),
    sa.Column("end", UtcTime, nullable=False),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
    sa.Column("created", UtcTime, nullable=False),
    sa.Column("cancelled", UtcTime),
    sa.Column("cancelled_by", sa.Text),
    sa.Column("planned", UtcTime),
    sa.Column("problem", sa.Text),
    sa.Column("unmet", sa.Boolean, nullable=False),
    sa.Column("flow_l_s", sa.Double),
    sa.Index("mpcd_overrides_by_end", "site", "end"),
)

actions = sa.Table(
    "mpcd_actions",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("site", sa.Text, nullable=False),
    sa.Column("time", UtcTime, nullable=False),
    sa.Column("wall_time", UtcTime, nullable=False),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("identified_by", sa.Text, nullable=False),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("subject", sa.Text, nullable=False),
    sa.Column("title", sa.Text, nullable=False),
    sa.Column("text", sa.Text, nullable=False),
    sa.Column("code", sa.Text),
    sa.Column("place", sa.Text),
    sa.Column("until", UtcTime),
    sa.Index("mpcd_actions_by_time", "site", "time"),
    sa.Index("mpcd_actions_by_subject", "subject"),
    sa.Index("mpcd_actions_by_end", "site", "until"),
)

notices = sa.Table(
    "mpcd_notices",
    metadata,
    sa.Column("channel", sa.Text, primary_key=True),
    sa.Column("site", sa.Text, primary_key=True),
    # An alarm's id. Empty in the rows that are about the channel itself.
    sa.Column("subject", sa.Text, primary_key=True),
    sa.Column("event", sa.Text, primary_key=True),
    sa.Column("time", UtcTime, nullable=False),
)

intervals = sa.Table(
    "mpcd_readings",
    metadata,
    sa.Column("site", sa.Text, primary_key=True),
    sa.Column("start", UtcTime, primary_key=True),
    sa.Column("record", sa.LargeBinary, nullable=False),
)
