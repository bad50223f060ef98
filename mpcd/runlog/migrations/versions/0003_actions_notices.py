"""Operators' actions, the notifications that have been sent, and the flow of a planned draw."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_TIME = sa.DateTime(timezone=True)
# On Postgres, whoever could read the log or act on it still can.
_CARRY_GRANTS = """
DO $$ DECLARE given record; BEGIN
  FOR given IN
    SELECT DISTINCT
      CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role,
      CASE privilege_type WHEN 'SELECT' THEN 'SELECT' ELSE 'INSERT' END AS privilege
    FROM pg_class, aclexplode(relacl)
    WHERE pg_class.oid IN ('mpcd_alarms'::regclass, 'mpcd_overrides'::regclass)
      AND privilege_type IN ('SELECT', 'INSERT', 'UPDATE')
  LOOP
    EXECUTE 'GRANT ' || given.privilege || ' ON mpcd_actions TO ' || given.role;
  END LOOP;
  FOR given IN
    SELECT grantee::regrole::text AS role FROM pg_class, aclexplode(relacl)
    WHERE pg_class.oid = 'mpcd_runs'::regclass AND privilege_type = 'DELETE' AND grantee <> 0
  LOOP
    EXECUTE 'GRANT SELECT, INSERT, UPDATE, DELETE ON mpcd_actions, mpcd_notices TO ' || given.role;
  END LOOP;
END $$
"""


def upgrade() -> None:
    op.add_column("mpcd_overrides", sa.Column("flow_l_s", sa.Double))
    op.create_table(
        "mpcd_actions",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("site", sa.Text, nullable=False),
        sa.Column("time", _TIME, nullable=False),
        sa.Column("wall_time", _TIME, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("identified_by", sa.Text, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("title", sa.Text, nullable=False),
        sa.Column("text", sa.Text, nullable=False),
        sa.Column("code", sa.Text),
        sa.Column("place", sa.Text),
        sa.Column("until", _TIME),
    )
    op.create_index("mpcd_actions_by_time", "mpcd_actions", ["site", "time"])
    op.create_index("mpcd_actions_by_subject", "mpcd_actions", ["subject"])
    op.create_index("mpcd_actions_by_end", "mpcd_actions", ["site", "until"])
    op.create_table(
        "mpcd_notices",
        sa.Column("channel", sa.Text, primary_key=True),
        sa.Column("site", sa.Text, primary_key=True),
        sa.Column("subject", sa.Text, primary_key=True),
        sa.Column("event", sa.Text, primary_key=True),
        sa.Column("time", _TIME, nullable=False),
    )
    if op.get_bind().dialect.name == "postgresql":
        op.execute(_CARRY_GRANTS)
