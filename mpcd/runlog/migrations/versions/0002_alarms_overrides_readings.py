"""Alarms, overrides and readings. `older_runs.py` then fills the new columns of runs."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_TIME = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.add_column("mpcd_runs", sa.Column("alarms", sa.Text))
    op.add_column("mpcd_runs", sa.Column("figures", sa.LargeBinary))
    waiting = sa.text("alarms IS NULL")
    op.create_index(
        "mpcd_runs_to_index",
        "mpcd_runs",
        ["site", "number"],
        sqlite_where=waiting,
        postgresql_where=waiting,
    )
    op.create_table(
        "mpcd_alarms",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("site", sa.Text, nullable=False),
        sa.Column("code", sa.Text, nullable=False),
        sa.Column("raised", _TIME, nullable=False),
        sa.Column("cleared", _TIME),
        sa.Column("place", sa.Text),
        sa.Column("value", sa.Double),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("acknowledged", _TIME),
        sa.Column("acknowledged_by", sa.Text),
        sa.Column("note", sa.Text),
    )
    op.create_index("mpcd_alarms_by_time", "mpcd_alarms", ["site", "raised"])
    op.create_index("mpcd_alarms_by_end", "mpcd_alarms", ["site", "cleared"])
    op.create_table(
        "mpcd_overrides",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("site", sa.Text, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("element", sa.Text),
        sa.Column("pressure_m", sa.Double),
        sa.Column("start", _TIME, nullable=False),
        sa.Column("end", _TIME, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("created", _TIME, nullable=False),
        sa.Column("cancelled", _TIME),
        sa.Column("cancelled_by", sa.Text),
        sa.Column("planned", _TIME),
        sa.Column("problem", sa.Text),
        sa.Column("unmet", sa.Boolean, nullable=False),
    )
    op.create_index("mpcd_overrides_by_end", "mpcd_overrides", ["site", "end"])
    op.create_table(
        "mpcd_readings",
        sa.Column("site", sa.Text, primary_key=True),
        sa.Column("start", _TIME, primary_key=True),
        sa.Column("record", sa.LargeBinary, nullable=False),
    )
