"""Iterations of the conic step, and what it can say of a point."""

from collections.abc import Hashable, Iterator
from functools import cache, partial
from itertools import count

import numpy as np

from fpkit.bounds.general import GeneralObjective, GeneralState
from fpkit.bounds.ranges import Ranges
from fpkit.bounds.walk import Sign
from fpkit.conic.step import ConicStep
from fpkit.errors import SolverError
from fpkit.expressions.nodes import is_equality, sides
from fpkit.linalg import EPS, Array, energy
from fpkit.solver.mm_phases import momentum
from fpkit.solver.run import Clock
from fpkit.solver.sizes import drawn_sizes, finest_sizes

#: Gains below this fraction of the scale are within the conic solver's tolerance.
NOISE = 1e-9
#: A point that counts as feasible may lie just outside, and beat the maximiser by this fraction.
_LENIENCE = 1e-6
#: A variable has faded below this fraction of the least size at which anything in the model turns.
_FADED = 1e-12
_MOST_PROBES = 200
#: Iterations that scale the subproblem afresh: its parts' sizes drift even if the point's do not.
_RESCALINGS = (4, 16, 64, 256)
#: A step that gains divides the matrix terms' curvature by this, and one that fails multiplies it.
_CURVATURE_FACTOR = 8


class ConicSteps:
    """Minorise and maximise through CVXPY.

    If `accelerated`, the bound is built at an extrapolated point. It still lies below the
    objective and the constraints' slacks, so its maximiser is feasible. The curvature of matrix
    terms is also lowered while that pays. A step that does not gain is repeated without either.
    """

    def __init__(
        self, objective: GeneralObjective, solver: str, clock: Clock, accelerated: bool
    ) -> None:
        self.model, self.objective, self.region = objective.form.model, objective, objective.region
        self.solver, self.clock, self.accelerated = solver, clock, accelerated
        self._step: ConicStep | None = None
        self._largest_scale = 0.0

    def iterate(self, start: GeneralState) -> Iterator[GeneralState]:
        step, state, previous = self._step_from(start), self._without_faded(start), start.point
        self.check_signs(start, affine=True)
        self._largest_scale, age, curvature_fraction = 0.0, 0, self._least_fraction(start)
        accelerated = self.accelerated and not step.is_exact
        for iteration in count(1):
            if iteration in _RESCALINGS:
                step.rescale()
            new = self._speculate(state, previous, age, curvature_fraction) if age else None
            if new is not None:
                age = age + 1
                curvature_fraction = max(
                    curvature_fraction / _CURVATURE_FACTOR, self._least_fraction(new)
                )
            else:
                new = self._plain(state)
                age = int(accelerated)
                curvature_fraction = min(_CURVATURE_FACTOR * curvature_fraction, 1)
            previous, state = state.point, self._without_faded(new)
            yield state

    def stationarity(self, state: GeneralState) -> float:
        """The root of the relative gain that a bound of natural curvature still promises.

        A solver can report success far from the maximiser. What it is seen to miss counts as gain.
        """
        step, state = self._step_from(state), self._without_faded(state)
        if state.is_unbeatable:
            return 0.0
        if not state.can_touch or self.clock.is_up():
            return np.inf
        try:
            point = self._maximise(state, self._least_fraction(state))
        except SolverError:
            return np.inf
        found, scale = step.predicted(point), self._scale(state)
        gain = (found - step.predicted(state.point)) / scale
        if not np.isfinite(gain):
            return np.inf
        for rival in self._rivals(state):
            missed = (step.predicted(rival) - found) / scale - _LENIENCE
            if missed > gain and (new := self.objective.try_at(rival)) and not new.violation:
                gain = missed
        return float(np.sqrt(max(gain, 0)))

    def duals(self, state: GeneralState) -> dict[Hashable, Array]:
        """By position among the model's constraints. A cone's is a list, as in CVXPY."""
        form, constraints = self.objective.form, self.model.constraints
        if not (state.can_touch and constraints):
            return {}
        step = self._step_from(state)
        step.curvature_fraction = self._least_fraction(state)
        found = step.duals(state, self._scale(state))
        duals = {c.id: dual for c, dual in zip(form.convex, found, strict=False)}
        bounded = (c for c in constraints if c.id not in duals and not is_equality(c))
        for constraint, dual in zip(list(bounded), found[len(form.convex) :], strict=False):
            duals[constraint.id] = dual if sides(constraint) else None
        return {
            at: dual for at, c in enumerate(constraints) if (dual := duals.get(c.id)) is not None
        }

    def _without_faded(self, state: GeneralState) -> GeneralState:
        """The state with its faded variables at zero, if they made all its scale and only cost.

        Towards the zero of a square each step gains a fixed share, so no relative test ends it.
        """
        finest, sizes = self._step_from(state).finest(), self.objective.layout.sizes(state.point)
        faded = (sizes > 0) & (sizes < _FADED * finest) & (finest < np.inf)
        if not faded.any():
            return state
        new = self.objective.try_at(self.region.project(np.where(faded, 0.0, state.point)))
        is_sound = new and new.can_touch and not new.violation and new.value >= state.value
        return new if new and is_sound and new.scale <= 1e-6 * state.scale else state

    def _rivals(self, state: GeneralState) -> list[Array]:
        """The state itself, and projected gradient steps of several lengths."""
        objective = self.objective
        sizes = objective.layout.sizes(state.point)
        gradient = np.nan_to_num(
            state.values.gradient(objective.form.objective), posinf=0, neginf=0
        )
        move = sizes * (sizes * gradient / self._scale(state))
        return [objective.region.project(state.point + t * move) for t in (0, 1, 0.1, 0.01)]

    def check_signs(self, state: GeneralState, affine: bool) -> None:
        """Look for a feasible point where a sign that CVXPY could not prove is wrong.

        For affine parts the search is exact. The others are searched along their gradients, and
        only when they are near zero: there a bound would stop the iterates short.
        """
        objective, tree = self.objective, self.objective.form.linear.tree
        sizes, ranges = objective.layout.sizes(state.point), Ranges(self.model)
        for sign in objective.signs:
            node = sign.expression
            if tree.is_constant(node) or node.is_nonneg() or tree.is_affine(node) != affine:
                continue
            found = state.values[node].real.ravel(order="F")
            least = ranges.of(node)[0].ravel(order="F")
            doubtful = np.flatnonzero(least < 0) if affine else np.arange(found.size)
            for entry in doubtful[np.argsort(found[doubtful])][:_MOST_PROBES]:
                seed = (np.arange(node.size) == entry).reshape(node.shape, order="F")
                gradient = state.values.gradient(node, seed.astype(float))
                if affine or found[entry] <= 1e-3 * np.abs(gradient) @ sizes:
                    self._probe(sign, state, -gradient)

    def _probe(self, sign: Sign, state: GeneralState, direction: Array) -> None:
        if not np.isfinite(direction).all() or self.clock.is_up():
            return
        far = self._step_from(state).furthest(state, direction)
        for share in () if far is None else (0.999, 0.1, 0.01):
            point = state.point + share * (far - state.point)
            self.objective.check_sign(sign, self.objective.evaluator.at(point), rounding=1e-6)

    def _speculate(
        self, state: GeneralState, previous: Array, age: int, curvature_fraction: float
    ) -> GeneralState | None:
        ahead = self.objective.extrapolate(state.point, previous, momentum(age))
        anchor = self.objective.try_at(ahead)
        try:
            point = self._maximise(
                anchor if anchor and anchor.can_touch else state, curvature_fraction
            )
        except SolverError:
            return None
        for share in (1, 0.3, 0.1):
            new = self.objective.try_at(
                state.point + share * (point - state.point) if share < 1 else point
            )
            if new and new.can_touch and not new.violation and new.value > state.value:
                return new
        return None

    def _plain(self, state: GeneralState) -> GeneralState:
        """The plain step, or part of it where the solver's rounding spoils its end."""
        step, worst = self._step_from(state), 0.0
        for _ in range(2):
            try:
                move = self._maximise(state, 1.0) - state.point
            except SolverError:
                if self.clock.is_up() or state.is_unbeatable:
                    return state
                raise
            for share in (1, 1 - 1e-6, 0.99, 0.5):
                new = self.objective.at(self.objective.region.project(state.point + share * move))
                if not new.violation and (new.can_touch or new.value == np.inf):
                    return new if new.value >= state.value else state
                worst = max(worst, new.violation)
            if (shorter := self._short_of_the_edge(state, move)) is not None:
                return shorter
            step.rescale()
        raise SolverError(
            f"the conic solver {self.solver} returned a point that "
            + (f"misses the constraints by {worst:.1e}" if worst else "is outside the domain")
        )

    def _short_of_the_edge(self, state: GeneralState, move: Array) -> GeneralState | None:
        """Most of the part of a move that stays in the domain, which a tangent knows nothing of.

        If the objective gains as much in each decade of the approach, the edge is a pole.
        """

        def at(share: float) -> GeneralState | None:
            new = self.objective.try_at(self.region.project(state.point + share * move))
            return new if new and new.can_touch and not new.violation else None

        inside, outside = 0.0, 0.5
        for _ in range(50):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if at(middle) else (inside, middle)
        path = [new for gap in (1e-2, 1e-5, 1e-8) if (new := at(inside * (1 - gap)))]
        if len(path) < 3 or path[0].value <= state.value:
            return None
        gains = np.diff([new.value for new in path])
        if gains[1] > gains[0] / 2 > 1e-3 * (path[0].value - state.value):
            path[0].value = np.inf
        return path[0]

    def _maximise(self, anchor: GeneralState, curvature_fraction: float) -> Array:
        step = self._step_from(anchor)
        step.curvature_fraction, scale = curvature_fraction, self._scale(anchor)
        try:
            return step.maximise(anchor, scale)
        except SolverError:  # as beside the 1 in log(1 + x), or where a signal is all but nulled
            coarse = 1e-4 * anchor.values.rounding(self.objective.form.objective) / EPS
            coarse = max(coarse, self._change(anchor, step.sizes(anchor, scale)))
            if coarse <= scale:
                raise
        return step.maximise(anchor, coarse)

    def _scale(self, state: GeneralState) -> float:
        """The state's scale, unless that has all but vanished, as at the zero of a square.

        The scale may also have fallen because the start was far too large. A small move tells the
        two apart: only in the first case does it change the objective by more than the scale.
        No scale is so small that rounding hides it.
        """
        self._largest_scale = largest = max(self._largest_scale, state.scale)
        unseen = 1e3 * state.values.rounding(self.objective.form.objective)
        if state.scale >= 1e-6 * largest:
            return max(state.scale or 1.0, unseen)
        step = self._step_from(state)
        sizes = step.at_least(step.sizes(state, state.scale), 1e-9 * step.largest)
        change = self._change(state, sizes)
        if not (change or state.scale):  # flat, as where a shortfall has been made up
            return largest
        return max(state.scale, unseen, min(change, 1e-6 * largest))

    def _change(self, state: GeneralState, sizes: Array) -> float:
        """By how much a small move changes the objective."""
        move = 1e-3 * sizes * np.cos(np.arange(state.point.size))
        beside = self.objective.try_at(self.objective.region.project(state.point + move))
        return abs(beside.value - state.value) if beside else 0.0

    def _least_fraction(self, state: GeneralState) -> float:
        """The fraction at which a move of the point's own size costs about the terms' scale."""
        factor = 1.0
        for leaf in self._step_from(state).leaves:
            part = leaf.state(state.point)
            cost = sum(
                energy(c.root() @ c.block.read(part.point)) for c in part.minoriser.curvatures
            )
            factor = min(factor, part.scale / cost) if cost and part.scale else factor
        return factor

    def _step_from(self, state: GeneralState) -> ConicStep:
        if self._step is None:
            finest = cache(partial(finest_sizes, self.model))
            drawn = drawn_sizes(self.model, self.objective.region, is_rough=True)
            deadline = self.clock.deadline
            self._step = ConicStep(self.objective, state, self.solver, deadline, drawn, finest)
        return self._step
