"""A simulated plant: a network, the PLC that drives its valves, and an OPC UA server."""
