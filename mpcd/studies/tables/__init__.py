"""Tables of setpoints for controllers that need no mpcd: by time of day, or by flow."""
