"""The simulated plant as an OPC UA server, with the habits and faults of real ones."""
