"""Plain data and names that are logged or go on the wire."""
