"""What the log keeps for the control room: past alarms, overrides and readings."""
