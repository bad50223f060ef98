"""From the plant's tags to the conditions that a plan is made for."""
