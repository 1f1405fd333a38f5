"""Hand the result of a solve without cones to the conic step, which should find nothing to add.

At a stationary point the conic subproblem gains nothing, and has the same multipliers. Both hold
in any subspace through the point, which is how a nonconvex set or a large model is compared.
"""

from collections.abc import Hashable
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy.linalg import orth

from fpkit.checks.report import Check, flaws_of
from fpkit.checks.solution import SolverAnswer, infeasibility
from fpkit.checks.views import View, by_block, stationary_view, view_of
from fpkit.errors import FPError
from fpkit.expressions.calculus import Evaluator, Values
from fpkit.expressions.nodes import is_equality, reshaped, sides
from fpkit.expressions.rewriting import on_sides, replacing
from fpkit.linalg import Array
from fpkit.reading.choices import Choices
from fpkit.reading.feasible import FEASIBLE
from fpkit.reading.model import Model, model_of
from fpkit.solver.conic_method import conic_method
from fpkit.solver.conic_steps import ConicSteps
from fpkit.solver.options import Options
from fpkit.solver.run import Clock

#: The relative gain that the conic step may find, and the relative difference in the weights.
GAIN_TOLERANCE, WEIGHT_TOLERANCE = 1e-6, 1e-3
#: Above this many real unknowns the conic step gets a subspace.
_WHOLE = 150
_DIRECTIONS = 24


def second_opinion(model: Model, solution: SolverAnswer, solver: str, seed: int) -> list[Check]:
    """One check for each block."""
    (result, point, duals), step = solution, solution.result.plan.step
    if not np.isfinite(result.value):
        return [Check(f"{step} step", False, {}, f"its solve ended as {result.status}")]
    rng = np.random.default_rng(seed)
    blocks = view_of(model, point).blocks()
    scale = Evaluator(model.layout).at(point).sensitivity(model.objective)
    scale = scale or abs(result.value)
    if model.is_discrete:
        is_chosen = Choices(model).is_chosen
        blocks = [
            [v for v in block if not is_chosen[model.layout.span(v)].any()] for block in blocks
        ]
    if not (blocks := list(filter(None, blocks))):
        return [Check("the search", None, {}, "all variables are discrete, so no step was taken")]
    checks = [
        _compare(
            f"{label}{step} step against the conic step",
            stationary_view(own, part),
            scale,
            duals,
            solver,
            rng,
        )
        for label, own, part in by_block(model, point, blocks)
    ]
    ending = "" if result.status == cp.OPTIMAL else f"; its solve ended as {result.status}"
    return [check if check.ok else replace(check, remark=check.remark + ending) for check in checks]


def _compare(
    name: str,
    view: View,
    whole_scale: float,
    duals: dict[int, Array | None],
    solver: str,
    rng: np.random.Generator,
) -> Check:
    model, point = view.model, view.point
    name += "".join(f", in {root.variable.name()}" for root in view.roots)
    missed = infeasibility(model, point)
    is_curved = view.is_tangent or any(is_equality(c) and not c.is_dcp() for c in model.constraints)
    if is_curved or point.size > _WHOLE:
        if not (basis := _directions(model, point, rng)).size:
            return Check(
                name, missed <= 10 * FEASIBLE, {"infeasibility": missed}, "nothing can move"
            )
        model, point = _within(model, point, basis), np.ones(basis.shape[1])
        name += f", in {point.size} directions{' along the set' * is_curved}"
    try:
        steps = _conic_steps(model, solver)
        state = steps.objective.at(point)
        gain, theirs = steps.stationarity(state) ** 2, steps.duals(state)
    except FPError as refusal:
        return Check(name, None, {}, str(refusal))
    if not np.isfinite(gain):
        return Check(name, False, {}, "the reference solver failed, so nothing is confirmed")
    scale = state.scale or whole_scale  # a block may stand in the constraints alone
    apart = _weights_apart(model, Evaluator(model.layout).at(point), duals, theirs, scale)
    if apart > WEIGHT_TOLERANCE:
        apart = min(apart, _residual_with(model, point, duals, solver, scale))
    flaws = flaws_of(
        {
            "the conic step still gains": not gain <= GAIN_TOLERANCE,
            "the dual values differ": not apart <= WEIGHT_TOLERANCE,
            "the result is not feasible": not missed <= 10 * FEASIBLE,
        }
    )
    figures = {"gain": gain, "difference in the weights": apart, "infeasibility": missed}
    return Check(name, not flaws, figures, flaws)


def _conic_steps(model: Model, solver: str) -> ConicSteps:
    return conic_method(model, Options(solver=solver), Clock(None), "")[1].steps


def _weights_apart(
    model: Model,
    here: Values,
    ours: dict[int, Array | None],
    theirs: dict[Hashable, Array],
    scale: float,
) -> float:
    """Multipliers are compared through Σ λ ∇c, however repeated constraints share it."""
    sizes, difference, total = model.layout.sizes(here.point), np.zeros(here.point.size), scale
    for position, constraint in enumerate(model.constraints):
        if (own := ours.get(constraint.id)) is None or not (parts := sides(constraint)):
            continue
        if position not in theirs:
            return np.inf
        miss = parts[0] - parts[1]
        forces = [sizes * _weighted_gradient(here, miss, dual) for dual in (own, theirs[position])]
        difference, total = difference + forces[0] - forces[1], total + np.abs(forces[1]).sum()
    return float(np.abs(difference).sum() / (total or 1.0))


def _residual_with(
    model: Model, point: Array, duals: dict[int, Array | None], solver: str, scale: float
) -> float:
    """How far the point is from stationary once these dual values replace their constraints.

    At a tie in a minimum many multipliers are right, and this tells whether ours are among them.
    """
    here, lagrangian, rest, idle = Evaluator(model.layout).at(point), model.objective, [], 0.0
    for constraint in model.constraints:
        parts, dual = sides(constraint), duals.get(constraint.id)
        if dual is None or parts is None or parts[2]:
            rest.append(constraint)
            continue
        miss = parts[0] - parts[1]
        price = cp.sum(cp.multiply(np.maximum(np.reshape(dual, miss.shape), 0), miss))
        lagrangian, idle = lagrangian - model.sense * price, idle + abs(here.number(price))
    priced = model_of(lagrangian, model.sense, rest)
    try:
        steps = _conic_steps(priced, solver)
        return steps.stationarity(steps.objective.at(point)) + idle / (scale or 1.0)
    except FPError:
        return np.inf


def _weighted_gradient(here: Values, node: cp.Expression, weights: Array) -> Array:
    """The gradient of the weighted entries, without its infinite parts."""
    gradient = here.gradient(node, np.reshape(weights, here[node].shape))
    return np.nan_to_num(gradient, posinf=0, neginf=0)


def _directions(model: Model, point: Array, rng: np.random.Generator) -> Array:
    """Columns that keep the equalities to first order: the gradients, and some at random."""
    here, sizes = Evaluator(model.layout).at(point), model.layout.sizes(point)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    normals, gradients = [np.zeros(point.size)], [here.gradient(model.objective)]
    for constraint in model.constraints:
        if parts := sides(constraint):
            miss = parts[0] - parts[1]
            if not parts[2]:
                gradients.append(here.gradient(miss))
                continue
            for entry in np.eye(miss.size).reshape(-1, *miss.shape):
                normals += [
                    _weighted_gradient(here, miss, u * entry)
                    for u in (1, 1j)[: 1 + miss.is_complex()]
                ]
    found = (
        np.nan_to_num(np.array(gradients[: 2 * _DIRECTIONS]).T, posinf=0, neginf=0) * sizes[:, None]
    )
    count = point.size if point.size <= _WHOLE else _DIRECTIONS + len(gradients[:_DIRECTIONS])
    columns = _unit(np.hstack([found, rng.standard_normal((point.size, count))]))
    normal = orth(_unit(np.array(normals).T * sizes[:, None]), rcond=1e-8)
    vectors, lengths, _ = np.linalg.svd(
        columns - normal @ (normal.T @ columns), full_matrices=False
    )
    length = np.linalg.norm(point / sizes) or 1.0
    return vectors[:, lengths > 1e-6] * sizes[:, None] * length / np.sqrt(columns.shape[1])


def _unit(columns: Array) -> Array:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1)


def _within(model: Model, point: Array, basis: Array) -> Model:
    """The model on point + basis (z − 1), near z = 1. The basis keeps the equalities."""
    layout, moves = model.layout, cp.Variable(basis.shape[1], bounds=[0.9, 1.1])
    images = {}
    for variable in layout.variables:
        own = np.array([layout.value(variable, c.copy()).ravel(order="F") for c in basis.T]).T
        offset = layout.value(variable, point).ravel(order="F") - own.sum(axis=1)
        images[id(variable)] = reshaped(own @ moves + offset, variable.shape)

    restrict, inequalities = replacing(images), (c for c in model.constraints if not is_equality(c))
    return model_of(restrict(model.objective), model.sense, on_sides(restrict, inequalities))
