"""Show the bounds that the solver climbs, and check them."""
