"""The sections that describe the SCADA server and its tags."""

from mpcd.site.fields import Section


class OpcUa(Section):
    """The connection to the SCADA server."""

    url: str = "opc.tcp://127.0.0.1:4840"
    """The server's endpoint."""


class TagMapping(Section):
    """Where one of mpcd's tags lives on the server."""

    node: str
    """The node's identifier."""


class Simulation(Section):
    """How the simulated plant differs from the model."""
