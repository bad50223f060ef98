"""mpcd's own steady-state solver, with exact derivatives."""
