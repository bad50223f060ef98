"""The commands that run a simulated plant."""
