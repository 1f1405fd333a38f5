"""Run the code that `explain` prints."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from fpkit.checks.report import Check, flaws_of
from fpkit.checks.solution import SolverAnswer, infeasibility
from fpkit.errors import FormError, FPError
from fpkit.expressions.calculus import Evaluator
from fpkit.linalg import Array
from fpkit.reading.feasible import FEASIBLE
from fpkit.reading.model import read

NAME = "the printed algorithm"
#: Relative to the objective's scale. A subproblem is solved to about 1e-8.
FALL_TOLERANCE, GAIN_TOLERANCE = 1e-6, 1e-5
#: The code is written in plain loops, and is run for at most this many real unknowns.
_MOST_UNKNOWNS = 300
_ITERATIONS = 2


def printed_check(
    problem: cp.Problem, point: Array, curvature: str, solution: Callable[[], SolverAnswer]
) -> Check:
    """From the point, if that is feasible, and from the solver's answer. No value is changed."""
    from fpkit.symbolic.explain import explain  # SymPy is slow to import

    if (model := read(problem)).layout.size > _MOST_UNKNOWNS:
        return Check(NAME, None, {}, f"It is run for up to {_MOST_UNKNOWNS} real unknowns.")
    page = explain(problem, curvature=curvature)
    try:
        source = page.code()
    except FormError as refusal:
        return Check(NAME, None, {}, str(refusal))
    module: dict[str, Any] = {}
    exec(source, module)

    def run(start: Array, iterations: int) -> tuple[Array, float, float]:
        """The gains, the error in the last value, and by how much the last point is infeasible."""
        values = {v.name(): x for v, x in model.layout.by_variable(start).items()}
        with warnings.catch_warnings(action="ignore"):
            warnings.filterwarnings("error", "The subproblem was not solved")
            found, history = module["solve"](page.data, values, iterations)
        end = start.copy()
        for variable in model.layout.variables:
            model.layout.value(variable, end)[...] = found[variable.name()]
        there = Evaluator(model.layout).at(end)
        scale = there.sensitivity(model.objective) + abs(history[0]) or 1.0
        error = abs(there.number(model.objective) - history[-1]) / scale
        return model.sense * np.diff(history) / scale, error, infeasibility(model, end)

    answer, runs = None, []
    with suppress(FPError):
        answer = solution().point if solution().result.status == cp.OPTIMAL else None
    try:
        if infeasibility(model, point) <= FEASIBLE:
            runs.append(run(point, _ITERATIONS))
        if answer is not None:
            runs.append(run(answer, 1))
    except UserWarning:
        return Check(NAME, None, {}, "CVXPY did not solve its subproblem, which is not scaled.")
    except (ArithmeticError, TypeError, ValueError, cp.error.DCPError) as failure:
        return Check(NAME, False, {}, f"its code stopped: {' '.join(str(failure).split())[:200]}")
    gain = 0.0 if answer is None else float(runs[-1][0][0])
    if not runs:
        return Check(NAME, None, {}, "No feasible start is known.")
    gains, errors, misses = zip(*runs, strict=True)
    fall, error, miss = -np.concatenate(gains).min(initial=0.0), np.max(errors), np.max(misses)
    may_jump = "local_step" in module or not model.region.is_convex  # to a higher peak
    flaws = flaws_of(
        {
            "it falls": not fall <= FALL_TOLERANCE,
            "it leaves a stationary point": gain > GAIN_TOLERANCE and not may_jump,
            "its objective is not the problem's": not error <= FALL_TOLERANCE,
            "it leaves the feasible set": not miss <= 100 * FEASIBLE,
        }
    )
    return Check(NAME, not flaws, {"fall": abs(fall), "gain at the answer": gain}, flaws)
