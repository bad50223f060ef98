"""The control cycle, its ports, and the daemon that repeats it."""
