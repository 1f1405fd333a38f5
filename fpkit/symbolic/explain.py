"""Derive a user's problem: its bounds, their updates and the algorithm."""

import cvxpy as cp

from fpkit.errors import MissingValueError
from fpkit.reading.blocks import blocks_of
from fpkit.reading.entry import reads_a_problem
from fpkit.reading.model import read
from fpkit.solver.options import Options
from fpkit.solver.planning import prepare
from fpkit.symbolic.derivation import Derivation
from fpkit.symbolic.deriving.author import Approach, Author


@reads_a_problem
def explain(
    problem: cp.Problem, algorithm: str = "auto", *, curvature: str = "eigenvalue"
) -> Derivation:
    """Derive the problem's bounds in SymPy, with its own names.

    Parameters
    ----------
    problem : cvxpy.Problem
        Variables need no values. Without the parameters' values the step is not chosen.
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
        plan, simple = prepare(model, options).plan, model.region.covered
    except MissingValueError:
        plan, simple = None, {k for k, rows in enumerate(model.rows) if rows is not None}
    return Author(problem, Approach(plan, curvature, simple, blocks_of(model))).derivation()
