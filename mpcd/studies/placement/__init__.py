"""Choose where to install valves and loggers."""
