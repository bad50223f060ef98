"""EPANET's toolkit: reading, editing and running a model."""
