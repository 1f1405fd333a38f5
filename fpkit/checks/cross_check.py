"""Solve each closed-form subproblem again with CVXPY."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import cvxpy as cp
import numpy as np

from fpkit.bounds import matrix_bounds
from fpkit.checks.printed import printed_check
from fpkit.checks.report import Check, Report, flaws_of
from fpkit.checks.second_opinion import second_opinion
from fpkit.checks.solution import solution_of
from fpkit.checks.transformed import MatrixBounds, PowerBounds, Update, bounds_at
from fpkit.checks.verify import point_of
from fpkit.checks.views import by_block, view_of
from fpkit.conic.scaling import Scaled
from fpkit.conic.solvers import SOLVED, run
from fpkit.errors import FormError
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.nodes import sides
from fpkit.linalg import Array, adjoint, energy, hermitian_part, inner, square_root
from fpkit.reading.entry import reads_a_problem
from fpkit.reading.feasible import FEASIBLE, Constraints
from fpkit.reading.model import Model, read
from fpkit.sets.balls import Balls
from fpkit.solver.options import Options
from fpkit.solver.planning import prepare
from fpkit.solver.result import Plan
from fpkit.steps.exact import ExactStep
from fpkit.steps.separable import SeparableStep

TOLERANCE = 1e-6
#: The most real unknowns in a reference problem. Clarabel needs seconds for this many.
MOST_UNKNOWNS = 1100
_MOST_TERMS, _MOST_STREAMS = 12, 8


@reads_a_problem
def cross_check(
    problem: cp.Problem, *, curvature: str = "eigenvalue", solver: str | None = None, seed: int = 0
) -> Report:
    """Solve the exact step, the projected step and the updates of Y and Γ again with CVXPY.

    Where `solve` takes the weighted step, the problem is solved by it. The conic step must then
    gain nothing from the result and find the same dual values, block by block.

    The code that :func:`explain` prints is run too. It must not fall, and must keep the solver's
    answer. It gets a line among the checks if it fails, and a remark otherwise.

    The data are scaled first. A reference that the solver fails on is a failure, and one that
    is too large for it is reported as not run; either way the report is not `ok`. The variables'
    values are not changed.

    Parameters
    ----------
    problem : cvxpy.Problem
        The subproblems are those at the variables' values, or at a seeded start.
    curvature : {"eigenvalue", "frobenius", "trace"}
        The λ of the projected step.
    solver : str, optional
        The reference solver; Clarabel by default.
    seed : int

    Returns
    -------
    Report
        With the gaps in value and in feasibility.
    """
    solver = Options(solver=solver).conic_solver
    model = read(problem)
    point, checks, count = point_of(model, seed), [], 0
    solution = cache(partial(solution_of, problem, seed))
    with np.errstate(all="ignore"):
        plan = prepare(model, Options()).plan
        try:
            view = view_of(model, point, wants_roots=bool(plan.changes))
        except FormError as refusal:
            return Report(
                "Cross-check", [Check("all steps", None, {}, f"It has no bounds. {refusal}")], ""
            )
        has_no_subproblem = _has_no_subproblem(model, plan) or model.is_discrete
        if has_no_subproblem or plan.changes:
            checks += second_opinion(model, solution(), solver, seed)
        for label, own, part in by_block(view.model, view.point):
            bounds = bounds_at(own, part, curvature)
            for name, parts in ({} if has_no_subproblem else _steps(bounds)).items():
                checks.append(_step(own, bounds, label + name, *parts, solver))
            updates, count = bounds.updates(_MOST_TERMS)
            small = [u for u in updates if 2 * u.auxiliary.size <= MOST_UNKNOWNS]
            rates = [u for u in small if u.gamma is not None and len(u.gamma) <= _MOST_STREAMS]
            for name, chosen, compare in (("Y", small, _auxiliary), ("Γ", rates, _multiplier)):
                if chosen:
                    name = f"{label}update of {name}, for {len(chosen)} of {count} terms"
                    checks.append(_worst([compare(update, solver) for update in chosen], name))
    if not checks:
        remark = (
            f"no term has an auxiliary variable of at most {MOST_UNKNOWNS:,} real unknowns"
            if count
            else "the steps already go through CVXPY, and no bound has an update of Y or Γ"
        ) + ", so there is nothing to compare; verify checks the bounds"
        checks.append(Check("steps and updates", None, {}, remark))
    with np.errstate(all="ignore"):
        printed = printed_check(problem, point, curvature, solution)
    checks += [printed] * (printed.ok is False)
    figures = ", ".join(f"{name} {figure:.1e}" for name, figure in printed.figures.items())
    remarks = (
        f"Ran {printed.name}: {figures}."
        if figures
        else f"Did not run {printed.name}. {printed.remark}",
        view.remark,
        "Discrete variables were held. No choice was judged." * model.is_discrete,
    )
    note = f"Gaps are relative. The reference is {solver}."
    return Report("Cross-check", checks, note, region="\n".join(filter(None, remarks)))


def _has_no_subproblem(model: Model, plan: Plan) -> bool:
    """Whether the plan's step has none that CVXPY could solve in its place."""
    is_curved = any(not (part.is_convex or isinstance(part, Balls)) for part in model.region.sets)
    return plan.step == "weighted" or is_curved


#: The point that a step gives, and the expression that it should maximise.
_Step = tuple[Callable[[], Array], Callable[[], cp.Expression]]


def _steps(bounds: MatrixBounds | PowerBounds) -> dict[str, _Step]:
    region = bounds.model.region

    def after(transform: str) -> cp.Expression:
        return bounds.after(transform).expression

    if isinstance(bounds, PowerBounds):
        separable = bounds.bound
        exact, projected = SeparableStep(region), SeparableStep(region, bounds.rule)
        return {
            "exact step": (partial(exact.maximise, separable), partial(after, "quadratic")),
            "projected step": (
                partial(projected.maximise, separable),
                partial(after, "nonhomogeneous"),
            ),
        }
    if bounds.objective is None or bounds.model.other_constraints:
        return {}
    quadratic, steps = bounds.root.state(bounds.point).minoriser, {}
    if (step := ExactStep(region, bounds.objective.stack)).fits:
        steps["exact step"] = partial(step.maximise, quadratic), partial(after, "quadratic")

    def flattened() -> cp.Expression:
        """On a sphere λ ‖x‖² is constant. Without it, the best point of the ball lies there."""
        ceilings, slope = bounds.step.ceilings(quadratic), quadratic.half_gradient.copy()
        for part in region.sets:
            if isinstance(part, Balls) and part.tight:
                slope[part.index] += ceilings[part.index] * quadratic.point[part.index]
                ceilings[part.index] = 0
        return matrix_bounds.flattened(
            bounds.root.args[0], 0, replace(quadratic, half_gradient=slope), ceilings
        )

    return steps | {"projected step": (partial(bounds.step.maximise, quadratic), flattened)}


def _step(
    model: Model,
    bounds: MatrixBounds | PowerBounds,
    name: str,
    maximise: Callable[[], Array],
    bound: Callable[[], cp.Expression],
    solver: str,
) -> Check:
    layout = model.layout
    if layout.size > MOST_UNKNOWNS:
        remark = (
            f"{layout.size:,} real unknowns are too large for a conic solver (the limit is "
            f"{MOST_UNKNOWNS:,}). The updates of small terms can be checked, and so can a smaller "
            "instance; verify works at any size."
        )
        return Check(name, None, {}, remark)
    ours, expression, evaluator = maximise(), bound(), Evaluator(layout)
    sizes = layout.sizes(np.abs(ours) + np.abs(bounds.point))
    scaled = Scaled(layout, bounds.point, np.where(sizes > 0, sizes, 1.0))
    level, attained = (evaluator.at(point).number(expression) for point in (bounds.point, ours))
    state = bounds if isinstance(bounds, PowerBounds) else bounds.root.state(bounds.point)
    scale = state.scale + abs(attained - level) or 1.0
    relaxed = _convex_hull(model)
    gain = (scaled.expression(expression) - level) / scale
    reference = cp.Problem(cp.Maximize(gain), [*map(scaled.constraint, relaxed), *scaled.extra])
    if (status := run(reference, solver)) not in SOLVED:
        return _failed(name, status)
    theirs = evaluator.at(model.region.project(scaled.solution())).number(expression)
    violation = Constraints(layout, model.region, list(model.constraints)).violation_at(ours)
    return _compared(name, (theirs - attained) / scale, violation)


def _convex_hull(model: Model) -> list[cp.Constraint]:
    """Of simple sets: a sphere becomes its ball, and a floor on a square one on its root."""
    found = [constraint for constraint in model.constraints if constraint.is_dcp()]
    others = [sides(constraint) for constraint in model.constraints if not constraint.is_dcp()]
    for left, right, is_equality in filter(None, others):
        if is_equality:
            found.append(
                left <= right if left.is_convex() and right.is_concave() else right <= left
            )
    lower = model.region.bounds()[0]
    if (at := np.flatnonzero(lower > 0)).size:
        found.append(model.layout.expression()[at] >= lower[at])
    return found


def _auxiliary(update: Update, solver: str) -> Check:
    """Y maximises 2 Re tr(Yᴴ A) − tr(Yᴴ U Y), where U is B for a trace and B + A Aᴴ for a rate."""
    numerator, total = update.numerator, hermitian_part(update.denominator)
    if update.gamma is not None:
        total = total + numerator @ adjoint(numerator)
    size, unit = energy(numerator) ** 0.5 or 1.0, np.linalg.eigvalsh(total)[0]
    numerator, root = numerator / size, adjoint(square_root(total / unit))
    unknown = cp.Variable(numerator.shape, complex=True)
    reward = cp.sum(
        cp.multiply(numerator.real, cp.real(unknown))
        + cp.multiply(numerator.imag, cp.imag(unknown))
    )
    cost = cp.sum_squares(root.real @ unknown + 1j * (root.imag @ unknown))
    if (status := run(cp.Problem(cp.Maximize(2 * reward - cost)), solver)) not in SOLVED:
        return _failed("", status)
    ours, theirs = (
        2 * inner(y, numerator) - energy(root @ y)
        for y in (update.auxiliary * unit / size, unknown.value)
    )
    return _compared("", float(theirs - ours) / (abs(theirs) or 1.0), 0.0)


def _multiplier(update: Update, solver: str) -> Check:
    """I + Γ maximises log det G − tr(G E), where E = I − Aᴴ U⁻¹ A.

    The unknown is scaled by our own answer, G = K X Kᴴ with K Kᴴ = I + Γ, so X should be I.
    """
    numerator, gamma = update.numerator, np.asarray(update.gamma)
    identity, total = np.eye(len(gamma)), update.denominator + numerator @ adjoint(numerator)
    root = square_root(identity + gamma)
    error = hermitian_part(
        adjoint(root) @ (identity - adjoint(numerator) @ np.linalg.solve(total, numerator)) @ root
    )
    embedded = np.block([[error.real, -error.imag], [error.imag, error.real]])
    unknown = cp.Variable(embedded.shape, symmetric=True)
    reference = cp.Problem(cp.Maximize(cp.log_det(unknown) - cp.trace(embedded @ unknown)))
    if (status := run(reference, solver)) not in SOLVED:
        return _failed("", status)
    gap = (reference.objective.value + np.trace(embedded)) / len(embedded)
    return _compared(
        "", float(gap), max(-np.linalg.eigvalsh(gamma)[0], 0) / (1 + np.abs(gamma).max())
    )


def _failed(name: str, status: str) -> Check:
    return Check(
        name, False, {}, f"the reference solver failed ({status}), so nothing is confirmed"
    )


def _compared(name: str, gap: float, violation: float) -> Check:
    flaws = flaws_of(
        {
            "CVXPY found a better point": not gap <= TOLERANCE,
            "CVXPY's point is worse, so it confirms nothing": gap < -TOLERANCE,
            "the closed form is not feasible": not violation <= FEASIBLE,
        }
    )
    return Check(name, not flaws, {"value gap": gap, "infeasibility": violation}, flaws)


def _worst(checks: list[Check], name: str) -> Check:
    worst = max(checks, key=lambda check: (not check.ok, abs(check.figures.get("value gap", 0))))
    return replace(worst, name=name)
