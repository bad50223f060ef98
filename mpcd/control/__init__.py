"""One control cycle: read, plan, write."""
