"""The step for everything else: CVXPY maximises the bound under the problem's constraints."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from fpkit.bounds import matrix_bounds
from fpkit.bounds.coefficients import BELOW, Bound, Coefficient
from fpkit.bounds.general import GeneralObjective, GeneralState
from fpkit.bounds.walk import Walk
from fpkit.caching import cached
from fpkit.conic.memory import check_expressions
from fpkit.conic.scaling import Scaled
from fpkit.conic.solvers import OUT_OF_TIME, SOLVED, run
from fpkit.errors import SolverError
from fpkit.expressions.calculus import Evaluator, Values
from fpkit.expressions.nodes import sides_of
from fpkit.expressions.rewriting import substitution
from fpkit.linalg import Array
from fpkit.reading.grouping import TermSum
from fpkit.sets.stationarity import LEAST_NORM

#: The most real unknowns that matrix terms may have in a conic step.
CONIC_LIMIT = 8192
#: No coordinate moves by more than this many times its variable's size in one step.
REACH = 1e3
#: The subproblem is scaled and compiled again when a size has changed by this factor.
_DRIFT = 8.0


class ConicStep:
    """Compiles the subproblem once for a range of sizes, and then only sets its coefficients."""

    name = "conic"

    def __init__(
        self,
        objective: GeneralObjective,
        start: GeneralState,
        solver: str,
        deadline: float,
        drawn: Array,
        finest: Callable[[], Array],
    ) -> None:
        self.objective, self.solver, self.start = objective, solver, start.point
        self.deadline, self.finest = deadline, finest
        #: Below 1 the objective's matrix terms get less curvature than a bound needs.
        self.curvature_fraction = 1.0
        form, model = objective.form, objective.form.model
        self._walks = [
            Walk(model, lambda leaf, side: self._leaf(leaf, side, lambda: self.curvature_fraction)),
            Walk(model, lambda leaf, side: self._leaf(leaf, side, None)),
        ]
        single = self._walks[0].single_ratio(form.objective)
        self.bound = self._walks[0].bound(form.objective, BELOW) if single is None else single
        self.inner = [self._walks[1].bound(slack, BELOW) >= 0 for slack in form.slacks]
        self.leaves = [b.parts[0] for b in self._walks[0].bounds if b.rule == "matrix"]
        sides = sides_of(form.convex + self.inner)
        check_expressions([self.bound, *sides], objective.layout.size)
        self.is_exact = not any(walk.bounds for walk in self._walks)
        #: The largest size that each coordinate's variable has had, and that of a drawn start.
        self.largest, self.drawn = np.zeros(start.point.size), objective.layout.sizes(drawn)
        self._compiled: _Parametrised | None = None

    def _leaf(
        self, leaf: TermSum, side: int, curvature_fraction: Callable[[], float] | None
    ) -> list[Bound]:
        if side == BELOW:
            return [matrix_bounds.below(leaf, self.start, curvature_fraction)]
        return matrix_bounds.above(leaf)

    def maximise(self, anchor: GeneralState, scale: float) -> Array:
        """The maximiser of the bound that touches at `anchor`."""
        for attempt in range(2):
            compiled = self._prepared(anchor, scale, afresh=attempt > 0)
            status = run(compiled.problem, self.solver, self.deadline)
            if status in SOLVED:
                if np.isfinite(point := compiled.scaled.solution()).all():
                    return self.objective.convex.cleaned(point, compiled.scaled.sizes)
            elif status == OUT_OF_TIME:
                break
        raise SolverError(f"the conic solver {self.solver} failed ({status})")

    def predicted(self, point: Array) -> float:
        """The value of the latest bound at a point."""
        return Evaluator(self.objective.layout).at(point).number(self.bound)

    def furthest(self, anchor: GeneralState, direction: Array) -> Array | None:
        """A feasible point that lies as far along `direction` as any; None if none is found."""
        compiled = self._prepared(anchor, anchor.scale or 1.0, afresh=False)
        along = direction * compiled.scaled.sizes
        compiled.direction.set(along / (np.abs(along).max() or 1.0))
        solved = run(compiled.probe, self.solver, self.deadline) in SOLVED
        return self.objective.region.project(compiled.scaled.solution()) if solved else None

    def duals(self, anchor: GeneralState, scale: float) -> list[Array | None]:
        """The multipliers of the convex constraints and then of the slacks, at a stationary point.

        The subproblem has the same gradients there, and so the same multipliers.
        """
        if not any(bound.rule == "quadratic" for walk in self._walks for bound in walk.bounds):
            compiled = self._prepared(anchor, scale, afresh=False)
            solved = run(compiled.problem, self.solver, self.deadline) in SOLVED
            return [
                compiled.scaled.dual(c, compiled.scale) if solved else None for c in compiled.own
            ]
        self._touch(anchor)
        bounds = [_unrooted(walk, anchor.values) for walk in self._walks]
        inner = [bounds[1](constraint.args[1]) >= 0 for constraint in self.inner]
        sizes, convex = self.sizes(anchor, scale), self.objective.form.convex
        scaled = Scaled(self.objective.layout, anchor.point, sizes)
        gain = scaled.expression(bounds[0](self.bound)) / scale
        gain -= 1e-3 * cp.sum_squares(scaled.unknown - anchor.point / sizes)
        constraints = [scaled.constraint(constraint) for constraint in convex + inner]
        run(cp.Problem(cp.Maximize(gain), constraints + scaled.extra), self.solver, self.deadline)
        return [scaled.dual(constraint, scale) for constraint in constraints]

    def at_least(self, sizes: Array, floor: Array) -> Array:
        """Sizes raised to a floor from the past, but not above the problem's own finest size.

        So a start that was far too large does not coarsen what follows.
        """
        if (floor <= sizes).all():
            return sizes
        return np.maximum(sizes, np.minimum(floor, 1e-2 * self.finest()))

    def rescale(self) -> None:
        self._compiled = None

    def sizes(self, anchor: GeneralState, scale: float) -> Array:
        """A variable that fades, or starts faint, has a size at which it could still matter."""
        layout = self.objective.layout
        sizes = layout.sizes(anchor.point)
        self.largest = np.maximum(self.largest, sizes)
        slopes = layout.sizes(np.nan_to_num(anchor.values.gradient(self.objective.form.objective)))
        matters = np.divide(1e-3 * scale, slopes, out=np.full_like(sizes, np.inf), where=slopes > 0)
        sizes = self.at_least(sizes, np.clip(matters, 1e-12 * self.largest, 1e-6 * self.largest))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        is_faint = self.largest < LEAST_NORM * self.drawn
        return self.at_least(sizes, is_faint * np.minimum(matters, LEAST_NORM * self.drawn))

    def _touch(self, anchor: GeneralState) -> None:
        for walk in self._walks:
            walk.touch(anchor.values)

    def _prepared(self, anchor: GeneralState, scale: float, afresh: bool) -> "_Parametrised":
        self._touch(anchor)
        sizes = self.sizes(anchor, scale)
        compiled = self._compiled
        if compiled is not None and not afresh:
            drift = np.append(sizes / compiled.scaled.sizes, scale / compiled.scale)
            afresh = max(drift.max(), 1 / drift.min()) > _DRIFT
        if compiled is None or afresh:
            self._compiled = compiled = _Parametrised(self, anchor.point, sizes, scale)
        compiled.level.set(anchor.value / compiled.scale)
        return compiled


def _unrooted(walk: Walk, values: Values) -> Callable[[cp.Expression], cp.Expression]:
    """Puts its tangent (a + a₀) / b₀ for the first term of each bound 2 y √a − y² b.

    The root keeps a fading numerator above zero, and so would take the place of the constraint
    that does.
    """
    rooted = {id(b.expression.args[0]): b for b in walk.bounds if b.rule == "quadratic"}

    def linearised(node: cp.Expression) -> cp.Expression | None:
        if id(node) not in rooted:
            return None
        a, b = rooted[id(node)].parts
        above, below = np.broadcast_arrays(np.maximum(values[a].real, 0), values[b].real)
        return cp.multiply(1 / below, rewrite(walk.bound(a, BELOW)) + above)

    def rewrite(root: cp.Expression) -> cp.Expression:
        return substitution(linearised)(root)

    return rewrite


class _Parametrised:
    def __init__(self, step: ConicStep, point: Array, sizes: Array, scale: float) -> None:
        self.scaled = scaled = Scaled(step.objective.layout, point, sizes)
        self.scale, self.level, self.direction = scale, Coefficient(), Coefficient(point.shape)
        gain = scaled.expression(step.bound) / scale - self.level
        self.own = [scaled.constraint(c) for c in step.objective.form.convex + step.inner]
        reach = [scaled.unknown <= REACH, scaled.unknown >= -REACH]
        self.constraints = self.own + scaled.extra + reach
        self.problem = cp.Problem(cp.Maximize(gain), self.constraints)

    @cached
    def probe(self) -> cp.Problem:
        return cp.Problem(cp.Maximize(self.direction @ self.scaled.unknown), self.constraints)
