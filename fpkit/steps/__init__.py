"""Ways to maximise a surrogate over the feasible set."""
