"""A site bound to its network, and EPANET runs of it."""
