"""Check fpkit's bounds, or a user's own, against the expression that the user wrote."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from numbers import Integral, Number

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from fpkit.bounds.identities import with_matrix_fractions
from fpkit.bounds.ranges import Ranges
from fpkit.bounds.walk import Sign
from fpkit.checks.effort import merged
from fpkit.checks.program import program_check
from fpkit.checks.report import Check, Report
from fpkit.checks.surrogate import Surrogate
from fpkit.checks.tasks import Task, report_of
from fpkit.checks.transformed import bounds_at, has_joint_bound
from fpkit.checks.views import View, by_block, view_of
from fpkit.conic.nearest import Infeasible
from fpkit.errors import DataError, FormError, ShapeError
from fpkit.expressions.nodes import is_equality, sides, zero_in
from fpkit.expressions.rewriting import on_sides, substitution
from fpkit.expressions.tree import Tree
from fpkit.linalg import Array
from fpkit.reading.entry import reads_a_problem, within_limits
from fpkit.reading.model import Model, model_of, read
from fpkit.solver.options import Options, check_number
from fpkit.solver.planning import prepare
from fpkit.solver.run import Clock
from fpkit.solver.starts import Starts


@reads_a_problem
def verify(
    problem: cp.Problem,
    *,
    curvature: str = "eigenvalue",
    samples: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Report:
    """Check each link of objective ≥ Lagrangian dual ≥ quadratic ≥ nonhomogeneous.

    A transform that does not apply has no link.
    Each bound must hold, touch, and have the objective's gradient; so must the bounds on ratio
    constraints. The objective is evaluated from the expression as it was written, so a model
    that fpkit misreads fails too. Products of variables are checked block by block. The
    program that `solve` runs must have the same value and gradient, and gets a line among the
    checks if it has not. The variables' values are not changed.

    Parameters
    ----------
    problem : cvxpy.Problem
        The bounds touch at the variables' values, or at a seeded start if those are not all set.
    curvature : {"eigenvalue", "frobenius", "trace"}
        The λ of the nonhomogeneous transform.
    samples : int, optional
        Points from all over the feasible set; a local search of similar cost follows. By
        default 200, and fewer for large models.
    seed : int
    progress : bool
        Whether a run of more than a few seconds shows a progress bar.

    Returns
    -------
    Report
    """
    model = read(problem)
    point = point_of(model, seed)
    try:
        view = view_of(model, point)
    except FormError as refusal:
        prepare(model, Options())  # which raises if it cannot be solved either
        report = Report("Bounds", [Check("the bounds", None, {}, f"There are none. {refusal}")], "")
    else:
        report = _report_on(view, curvature, samples, seed, progress)
    if model.is_discrete:
        report = _with_remark(report, "Discrete variables were relaxed. No choice was judged.")
    with np.errstate(all="ignore"):
        compared = program_check(model, point, np.random.default_rng(seed))
    if compared is None:
        return report
    if not compared.ok:
        return replace(report, checks=[*report.checks, compared])
    gaps = ", ".join(f"{name} {gap:.1e}" for name, gap in compared.figures.items())
    return _with_remark(report, f"Compared: {compared.name}, {gaps}.")


def _with_remark(report: Report, remark: str) -> Report:
    return replace(report, region="\n".join(filter(None, [report.region, remark])))


def _report_on(
    view: View, curvature: str, samples: int | None, seed: int, progress: bool
) -> Report:
    tasks = [_own_bounds(*block, curvature) for block in by_block(view.model, view.point)]
    if len(tasks) > 1 and has_joint_bound(view.model):
        tasks.append(_own_bounds("jointly: ", view.model, view.point, curvature))
    if bounded := [task for task in tasks if task.links]:
        return _with_remark(report_of("Bounds", bounded, samples, 200, seed, progress), view.remark)
    name = f"it needs no bound: CVXPY's rules prove it convex{' in each block' * (len(tasks) > 1)}"
    return Report("Bounds", [Check(name, True, {})], "", region=view.remark)


def _own_bounds(label: str, model: Model, point: Array, curvature: str) -> Task:
    bounds = bounds_at(model, point, curvature)
    written = with_matrix_fractions(bounds.defined(model.written))
    applied = bounds.applied()
    steps = merged([model.sense * written, *(bounds.after(t).expression for t in applied)])
    chain = dict(zip(["objective", *applied.values()], steps, strict=True))
    sign = "≥" if model.sense > 0 else "≤"
    links = {f"{a} {sign} {b}": (chain[a], chain[b]) for a, b in pairwise(chain)}
    for number, pair in enumerate(bounds.slack_bounds(), start=1):
        links[f"slack of ratio constraint {number} ≥ its bound"] = pair
    return Task(label, model, bounds.point, links, chain, _needed(model, bounds.signs))


def _needed(model: Model, signs: list[Sign]) -> list[cp.Constraint]:
    """The constraints on which fpkit's bounds may rest. Without the rest, a larger set is searched.

    An inequality matters only if it may be what keeps a denominator positive.
    """
    convex = [c for c in model.other_constraints if c.is_dcp()]
    if any(sign.strict and not Ranges(model).is_nonneg(sign.expression) for sign in signs):
        return convex
    return [c for c in convex if is_equality(c) or not sides(c)]


@within_limits()
def verify_bound(
    objective: cp.Expression | cp.Maximize | cp.Minimize | cp.Problem,
    bound: cp.Expression | Surrogate,
    constraints: Iterable[cp.Constraint] = (),
    *,
    samples: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Report:
    """Check a hand-derived lower bound that should touch at the variables' current values.

    The whole feasible set is searched for a point where it fails. For up to three real variables
    on a box, a proof by interval arithmetic is tried too.

    Parameters
    ----------
    objective : cvxpy.Expression
        Any expression. Hermitian matrices are compared in the semidefinite order, other arrays
        entry by entry. Pass ``cp.Minimize(expression)`` to check an upper bound. A problem stands
        for its objective and its constraints.
    bound : cvxpy.Expression or Surrogate
        Of the same shape. The variables outside a surrogate's block keep their values.
    constraints : iterable of cvxpy.Constraint
        The bound needs to hold only where these do.
    samples, seed, progress
        As for :func:`verify`, but with up to 1,000 samples by default.

    Returns
    -------
    Report
    """
    constraints = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    if strays := [c for c in constraints if not isinstance(c, cp.Constraint)]:
        raise FormError(f"Expected a list of constraints, but it holds {type(strays[0]).__name__}.")
    if isinstance(objective, cp.Problem):
        objective, constraints = objective.objective, objective.constraints + constraints
    sense = -1 if isinstance(objective, cp.Minimize) else 1
    if isinstance(objective, cp.Maximize | cp.Minimize):
        objective = objective.expr
    objective = _expression("objective", objective)
    if isinstance(bound, Surrogate):
        hold = substitution(partial(_held_outside, bound.block))
        constraints = [c for c in on_sides(hold, constraints) if c.variables()]
        objective, bound = hold(objective), bound.expression
    bound = _expression("bound", bound)
    if objective.shape != bound.shape and not objective.size == bound.size == 1:
        raise ShapeError(
            f"The objective has the shape {objective.shape}, but the bound {bound.shape}."
        )
    if objective.size == 1:
        objective, bound = cp.sum(objective), cp.sum(bound)
    tree = Tree([objective, bound])
    tree.check_parameters()
    domain = [c for c in objective.domain if _is_linear_limit(tree, c)]
    model = model_of(zero_in(tree.variables), sense, [*constraints, *domain])
    model.tree.check_parameters()
    chain = {"objective": sense * objective, "bound": sense * bound}
    links = {f"objective {'≥' if sense > 0 else '≤'} bound": (chain["objective"], chain["bound"])}
    task = Task("", model, model.layout.complete(), links, chain, model.other_constraints)
    return report_of("Your bound", [task], samples, 1000, seed, progress)


def _expression(role: str, given: object) -> cp.Expression:
    is_numeric = isinstance(given, Number | np.ndarray | list) or sparse.issparse(given)
    if isinstance(given, cp.Expression) or is_numeric:
        with suppress(TypeError, ValueError):
            return cp.Expression.cast_to_const(given)
    raise FormError(f"The {role} must be a CVXPY expression, not {type(given).__name__}.")


def _held_outside(block: tuple[cp.Variable, ...], node: cp.Expression) -> cp.Expression | None:
    is_held = isinstance(node, cp.Variable) and block and not any(node is v for v in block)
    return cp.Constant(node.value) if is_held and node.value is not None else None


def _is_linear_limit(tree: Tree, constraint: cp.Constraint) -> bool:
    is_linear = isinstance(constraint, cp.constraints.Inequality) and tree.is_affine(
        constraint.expr
    )
    return is_linear and not tree.is_constant(constraint.expr)


def point_of(model: Model, seed: int) -> Array:
    """The variables' values, or the start that `solve` would choose if some are missing."""
    check_number("seed", seed, Integral, 0)
    point = model.layout.current()
    if not np.isnan(point).any():
        return point
    options = Options(seed=seed)
    try:
        with np.errstate(all="ignore"):
            if not (method := prepare(model, options).method).region.is_empty:
                start = Starts(method, options, Clock(None)).first(method.model.restrict(point))
                return method.answer(start.launch.points).points[0]
    except Infeasible:
        pass
    raise DataError("No point meets the constraints, so there is none at which to build a bound.")
