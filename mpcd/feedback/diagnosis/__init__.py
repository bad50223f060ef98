"""From one set of readings to the faults that explain them."""
