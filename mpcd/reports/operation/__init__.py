"""The network as an operator asks about it, and what they may do. For terminal and console."""
