"""Values, gradients and curvature on arrays: the one form in which a problem is evaluated."""
