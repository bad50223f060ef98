"""Everything that is written to the plant, and the checks before it."""
