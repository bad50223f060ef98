"""What the log keeps of a site's operation: past alarms, overrides and readings."""
