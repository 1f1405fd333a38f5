"""Check an answer against the problem as the user wrote it, by CVXPY's own rules."""

from collections.abc import Sequence
from itertools import product
from time import perf_counter

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from fpkit.errors import SolverError
from fpkit.expressions.calculus import Evaluator, Values
from fpkit.expressions.derivatives import value_of
from fpkit.expressions.describe import describe
from fpkit.expressions.layout import Layout
from fpkit.expressions.nodes import sides, sides_of
from fpkit.expressions.tree import is_diagonal, post_order
from fpkit.linalg import EPS, Array, dense
from fpkit.reading.feasible import missed_by
from fpkit.reading.model import Model

#: The share of their terms' sizes by which the value may differ, and a constraint be missed.
AGREEMENT = 1e-5
#: Repeated solves of one problem are checked as often as this share of their time allows.
_SHARE = 0.05
#: In seconds: about what a node takes to check, and what any first check may take.
_PER_NODE, _UNNOTICED = 6e-6, 0.02
#: A diagonal matrix of more entries is not written out.
_SPARSE = 100_000


def audit(problem: cp.Problem, model: Model, point: Array, value: float) -> None:
    """Raise unless the point is feasible and has this value, for the parameters' present values.

    The variables are neither read nor changed.
    """
    attributes = model.constraints[len(problem.constraints) :]
    constraints = [*problem.constraints, *attributes]
    if found := flaw(problem.objective.expr, constraints, model.layout, point, value):
        raise SolverError(
            f"The answer failed its last check: {found}. This is a fault in fpkit, and not in "
            "your problem. Please report it, with the code that builds the problem."
        )


def audit_if_due(
    problem: cp.Problem, model: Model, point: Array, value: float, seconds: float
) -> None:
    """Check a problem's first answer, and later ones once their solves have paid for the last.

    A model of thousands of nodes pays for its first check too, as it can be solved in little more
    time than CVXPY needs to evaluate it.
    """
    cost = _PER_NODE * model.tree.size
    if (owed := model.memory.audit_debt) is None:
        owed = cost / 2 if cost > _UNNOTICED else 0.0
    owed -= _SHARE * seconds
    if owed <= 0:
        began = perf_counter()
        audit(problem, model, point, value)
        owed += perf_counter() - began
    model.memory.audit_debt = max(owed, 0.0)


def flaw(
    objective: cp.Expression,
    constraints: Sequence[cp.Constraint],
    layout: Layout,
    point: Array,
    value: float,
    tolerance: float = AGREEMENT,
    least_size: float = 0.0,
) -> str | None:
    """What is wrong with an answer, if anything. No variable counts as below `least_size`.

    Nearly every answer passes on CVXPY's plain values. The others are looked at again, with
    fpkit's conventions for determinants and complex matrices, and with what rounding may have done.
    """
    with np.errstate(all="ignore"):
        plain = _plain_values([objective, *sides_of(constraints)], layout, point)
        agrees = abs(plain[id(objective)] - value) <= 1e-9 * abs(value)
        doubtful = [c for c in constraints if not _holds_plainly(c, plain)]
        if agrees and not doubtful:
            return None
        values, sizes = Evaluator(layout).at(point), np.maximum(layout.sizes(point), least_size)
        if not (agrees or _agrees(values, objective, value, tolerance, least_size)):
            return f"its value is {value:.9g}, but the objective is {values.number(objective):.9g}"
        for constraint in doubtful:
            miss = missed_by(values, constraint, sizes)
            if not (miss <= tolerance or _is_near(values, constraint, tolerance * sizes)):
                return f"it misses {describe(constraint, 4)} by {miss:.2g} of that one's size"
    return None


def _plain_values(roots: list[cp.Expression], layout: Layout, point: Array) -> dict[int, Array]:
    """What `.value` gives, but with a shared node evaluated once."""
    found: dict[int, Array] = {}
    for node in post_order(roots, set()):
        if not node.args:
            found[id(node)] = (
                layout.value(node, point) if isinstance(node, cp.Variable) else node.value
            )
            continue
        if node.size > _SPARSE and is_diagonal(node):
            inner = found[id(node.args[0])]
            inner = inner if sparse.issparse(inner) else sparse.diags_array(np.ravel(inner))
            found[id(node)] = inner.conj() if type(node) is cp.conj else inner
            continue
        try:
            found[id(node)] = node.numeric([found[id(argument)] for argument in node.args])
        except (ValueError, TypeError, ArithmeticError):  # as for a singular matrix
            found[id(node)] = np.full(node.shape, np.nan)
    return found


def _holds_plainly(constraint: cp.Constraint, plain: dict[int, Array]) -> bool:
    if (parts := sides(constraint)) is None:
        return False
    small, large = (dense(plain.get(id(side), 0.0)) for side in parts[:2])
    if small.shape != parts[0].shape or large.shape != parts[1].shape:
        return False
    miss = np.abs(small - large) if parts[2] else (small - large).real
    return bool((miss <= 1e-9 * np.abs(large)).all())


def _agrees(
    values: Values, objective: cp.Expression, value: float, tolerance: float, least: float
) -> bool:
    gap = abs(values.number(objective) - value)
    if gap <= tolerance * max(abs(value), least):
        return True
    if not np.isfinite(gap):
        return _has_lost_digits(values, objective)
    return gap <= tolerance * values.sensitivity(objective) + _blur(values, objective)


def _is_near(values: Values, constraint: cp.Constraint, moves: Array) -> bool:
    """Whether rounding and moves of this size explain the worst entry's miss, to first order."""
    if (parts := sides(constraint)) is None:
        return False
    difference = parts[0] - parts[1]
    found = values[difference]
    miss = np.abs(found) if parts[2] else found.real
    if not np.isfinite(miss).all():
        return _has_lost_digits(values, difference)
    slope = values.gradient(difference, np.sign(found) * (miss == miss.max()))
    reach = np.nan_to_num(np.abs(slope) @ moves, posinf=0.0)
    return bool(miss.max() <= reach + _blur(values, difference))


def _blur(values: Values, root: cp.Expression) -> float:
    """How far the entries move if every part is rounded a thousand times worse than it is.

    Unlike a slope, this also sees the rounding under a square that is at its zero.
    """
    exact, moves = values[root], [0.0]
    for seed, noise in product((0, 1), (1e3 * EPS, -1e3 * EPS)):
        found, rng = dict(values.evaluator.constants), np.random.default_rng(seed)
        for node in values.evaluator.order(root):
            value = value_of(node, [found[id(a)] for a in node.args]) if node.args else values[node]
            size = 1 + value if type(node) is cp.log1p else value  # it is read as log(1 + x)
            found[id(node)] = np.asarray(value + noise * size * rng.standard_normal(node.shape))
        if np.isfinite(move := np.abs(found[id(root)] - exact).max()):
            moves.append(move)
        elif _has_lost_digits(values, root):
            return np.inf
    return max(moves)


def _has_lost_digits(values: Values, root: cp.Expression) -> bool:
    """Whether some sum has all but lost one of its parts, as the noise is lost at extreme SNR."""
    for node in values.evaluator.order(root):
        if type(node) is cp.AddExpression:
            parts = [size for part in values.arguments(node) if (size := np.abs(part).max()) > 0]
            if parts and min(parts) < 1e-12 * max(parts) < np.inf:
                return True
    return False
