"""Follow the pumps and valves that others set: where they are, and what to expect of them."""
