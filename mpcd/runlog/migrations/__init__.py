"""Bring a log's tables up to date. Revisions are numbered, and a released one never changes."""

from pathlib import Path

import sqlalchemy as sa

from mpcd.runlog.tables import VERSION_TABLE


def revision_of(connection: sa.Connection) -> str | None:
    """Return the log's revision, or None for a database that has no log yet."""
    if not sa.inspect(connection).has_table(VERSION_TABLE):
        return None
    query = sa.select(sa.column("version_num", sa.Text)).select_from(sa.table(VERSION_TABLE))
    return connection.scalar(query)


def upgrade(connection: sa.Connection) -> None:
    """Migrate inside the caller's transaction, so that a failure leaves the log as it was."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    command.upgrade(config, "head")
