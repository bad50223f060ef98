"""Alembic runs this file to migrate the connection that `upgrade` gives it."""

from alembic import context

from mpcd.runlog.tables import VERSION_TABLE

context.configure(
    connection=context.config.attributes["connection"],
    version_table=VERSION_TABLE,
    transactional_ddl=True,
)
context.run_migrations()
