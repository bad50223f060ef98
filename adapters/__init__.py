"""The outside world: OPC UA, files and the simulated plant."""
