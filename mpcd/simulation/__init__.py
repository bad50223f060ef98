"""A simulated plant with no sockets: the network, its instruments and its PLC."""
