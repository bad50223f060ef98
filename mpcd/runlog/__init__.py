"""The run log: tables, migrations and queries."""
