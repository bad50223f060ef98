"""Runs, snapshots and beats."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "mpcd_runs",
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("site", sa.Text, nullable=False),
        sa.Column("started", sa.DateTime(timezone=True), nullable=False),
        sa.Column("mode", sa.Text, nullable=False),
        sa.Column("trigger", sa.Text, nullable=False),
        sa.Column("outcome", sa.Text, nullable=False),
        sa.Column("summary", sa.Text, nullable=False),
        sa.Column("fingerprint", sa.Text, nullable=False),
        sa.Column("objective", sa.Double),
        sa.Column("record", sa.LargeBinary, nullable=False),
    )
    op.create_index("mpcd_runs_by_id", "mpcd_runs", ["id"], unique=True)
    op.create_index("mpcd_runs_by_arrival", "mpcd_runs", ["site", "number"])
    op.create_index("mpcd_runs_by_time", "mpcd_runs", ["site", "started", "outcome"])
    op.create_table(
        "mpcd_snapshots",
        sa.Column("fingerprint", sa.Text, primary_key=True),
        sa.Column("settings", sa.JSON, nullable=False),
        sa.Column("record", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "mpcd_beats",
        sa.Column("site", sa.Text, primary_key=True),
        sa.Column("record", sa.LargeBinary, nullable=False),
    )
