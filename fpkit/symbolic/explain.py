"""Derive a user's problem: its bounds, their updates and the algorithm."""

import cvxpy as cp

from fpkit.errors import MissingValueError
from fpkit.reading.entry import reads_a_problem
from fpkit.reading.model import read
from fpkit.solver.options import Options
from fpkit.solver.planning import prepare
from fpkit.symbolic.derivation import Derivation
from fpkit.symbolic.deriving.author import Approach, derive


@reads_a_problem
def explain(
    problem: cp.Problem, algorithm: str = "auto", *, curvature: str = "eigenvalue"
) -> Derivation:
    """Derive the problem's bounds in SymPy, with its own names, and an algorithm that climbs them.

    Parameters
    ----------
    problem : cvxpy.Problem
        Neither variables nor parameters need values.
    algorithm, curvature : str
        As for :func:`solve`; they decide which step is shown.

    Returns
    -------
    Derivation
        The problem, its notation, each transformed objective, and the algorithm as numbered
        updates. Terms appear once, under a sum, where an index describes them all.
    """
    options, model = Options(algorithm, curvature), read(problem)
    try:
        plan = prepare(model, options).plan
    except MissingValueError:
        plan = None
    return derive(model, Approach(options, plan))
