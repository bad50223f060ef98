"""One module for each command. Heavy imports wait inside it, so `--help` answers at once."""
