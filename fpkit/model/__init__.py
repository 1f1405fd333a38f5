"""Read a CVXPY problem into plain data: terms, linear maps and feasible sets."""
