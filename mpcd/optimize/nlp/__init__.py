"""One step's nonlinear subproblem, which Ipopt solves in a worker."""
