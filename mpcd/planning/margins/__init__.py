"""The margins that a plan keeps for what may be wrong, and what they cost."""
