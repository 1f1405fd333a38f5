"""Compare the program that a solve runs with the independent evaluator."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from fpkit.assembly.programs import Slack
from fpkit.checks.report import Check, flaws_of
from fpkit.errors import FPError
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.nodes import sides
from fpkit.linalg import Array
from fpkit.reading.model import Model
from fpkit.solver.options import Options
from fpkit.solver.planning import prepare
from fpkit.solver.program_method import ProgramMethod

#: The relative differences in value and in gradient that count as agreement.
VALUE_TOLERANCE, GRADIENT_TOLERANCE = 1e-7, 1e-5
#: The comparison is made this share of each variable's size away from the point, since a solution
#: often lies on a kink or has no gradient left. So many points are tried to find one in the domain.
_ASIDE, _ATTEMPTS = 0.05, 4
#: The evaluator's values may be off by this many times the rounding of one of their parts.
_ROUNDINGS = 1e3


def program_check(model: Model, point: Array, rng: np.random.Generator) -> Check | None:
    """Of the objective and the constraints together. None if `solve` runs no program."""
    try:
        method = prepare(model, Options()).method
    except FPError:  # it has bounds, block by block, but cannot be solved
        return None
    if not isinstance(method, ProgramMethod):
        return None
    centre = method.model.restrict(point)
    sizes = method.model.layout.sizes(centre)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    for attempt in range(_ATTEMPTS):
        move = _ASIDE * 0.1**attempt * sizes * rng.standard_normal(centre.size)
        inside = method.region.project(centre + move)
        inside = np.where(inside == 0, np.abs(move), inside)  # a root has no gradient at zero
        if (gaps := _gaps(method, inside, sizes, rng)) is not None:
            findings = {
                "the values differ": not gaps[0] <= VALUE_TOLERANCE,
                "the gradients differ": not gaps[1] <= GRADIENT_TOLERANCE,
            }
            figures, flaws = {"value gap": gaps[0], "gradient gap": gaps[1]}, flaws_of(findings)
            return Check("the solver's program against the evaluator", not flaws, figures, flaws)
    return None


def _gaps(
    method: ProgramMethod, point: Array, sizes: Array, rng: np.random.Generator
) -> tuple[float, float] | None:
    """Those of a random weighted sum of the outputs, or None outside the evaluator's domain."""
    here, reference = method.at(point[None]).here, Evaluator(method.model.layout).at(point)
    weights, gradient = np.zeros(here.outputs.shape), np.zeros(point.size)
    value = size = rounding = 0.0
    for span, expression in _outputs(method):
        seed = rng.uniform(0.5, 1, span.stop - span.start)
        weights[0, span] = seed
        if seed.size > expression.size:  # a complex equality lists its real parts first
            seed = seed[: expression.size] + 1j * seed[expression.size :]
        seed = seed.reshape(expression.shape, order="F")
        value += np.vdot(seed, reference[expression]).real
        gradient += reference.gradient(expression, seed)
        size += reference.sensitivity(expression) + np.abs(reference[expression]).sum()
        rounding += _ROUNDINGS * reference.rounding(expression)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return None
    used = weights[0] != 0
    value_gap = abs(here.outputs[0, used] @ weights[0, used] - value)
    gradient_gap = np.abs(here.gradients(weights).point[0] - gradient) @ sizes
    value_gap, gradient_gap = np.maximum(np.array([value_gap, gradient_gap]) - rounding, 0)
    return value_gap / (size or 1.0), gradient_gap / (np.abs(gradient) @ sizes + size or 1.0)


def _outputs(method: ProgramMethod) -> Iterator[tuple[slice, cp.Expression]]:
    """Where the program has the objective and each elementwise constraint, and their formulas."""
    model = method.model
    is_as_written = model.layout is model.stated.layout
    yield slice(0, 1), model.sense * (model.written if is_as_written else model.objective)
    sums = {position: Slack(span, False) for position, span in method.probes.items()}
    for position, slack in (method.compiled.slacks if method.compiled else sums).items():
        if isinstance(position, int) and (parts := sides(model.constraints[position])):
            small, large = (cp.log(side) if slack.is_logarithmic else side for side in parts[:2])
            yield slack.outputs, large - small
