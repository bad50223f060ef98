"""Site files that ship with mpcd."""
