"""Choose a plan, start, iterate, accelerate, stop and report."""
