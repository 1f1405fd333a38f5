"""Sequential quadratic programming on a batch of points: a direction, and a search along it."""
