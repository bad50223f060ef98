"""The pipe network as immutable arrays, its hydraulics, and EPANET."""
