"""One iteration of SQP: a line search along the direction, and then the next direction."""

from collections.abc import Callable

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array, Index
from fpkit.program.evaluation import Evaluation
from fpkit.sets.region import Region
from fpkit.sqp.direction import Direction, QuadraticModel, Secant
from fpkit.sqp.lagrangian import AugmentedLagrangian
from fpkit.sqp.line_search import Backtracking
from fpkit.sqp.newton import Newton
from fpkit.sqp.structure import Structure

#: The maximisers of the bounds at some points, for given weights of the outputs.
Maximiser = Callable[[Evaluation, Array], Array]

#: A change in the merit of this many units in its last place may be rounding.
_ROUNDING = 8
#: Newton's damping is multiplied by this after a full step, and stays within this range.
_DAMPING_FACTOR, _DAMPING_RANGE = 0.1, (1e-12, 1e6)


class Sqp:
    """Climbs a program from a batch of points. `direction` is the one at the present points.

    With a `lagrangian` it climbs that function of the outputs in place of the objective. With a
    `maximiser`, an MM step rescues the moves that fail.
    """

    def __init__(
        self,
        structure: Structure,
        region: Region,
        here: Evaluation,
        maximiser: Maximiser | None = None,
        lagrangian: AugmentedLagrangian | None = None,
    ) -> None:
        self.structure, self.region = structure, region
        self.maximiser, self.lagrangian = maximiser, lagrangian
        self.model, self.line_search = QuadraticModel(structure, region, here), Backtracking()
        #: Line searches in a row that could not move, and iterates in a row that were infeasible.
        self.failures, self.infeasible_iterations = np.zeros((2, len(here.points)), int)
        self.direction = self.direction_at(here)

    @property
    def is_newton(self) -> bool:
        return isinstance(self.model.inverse, Newton)

    def direction_at(self, here: Evaluation) -> Direction:
        weights = self.lagrangian.weights(here.outputs) if self.lagrangian else None
        return self.model.direction(here, weights)

    def search(self, moving: Array) -> Evaluation:
        """Where these members' line searches end. Those for which no move gains stay."""
        direction, restoring = self.direction, self._restoring()
        path = _Path(self, direction, self._move(restoring))
        reach = direction.chart.reach(path.move, len(self.structure.spans))
        trusted = np.where(moving & np.isfinite(reach), 1 / np.maximum(reach, 1), 0.0)
        found, lengths = self.line_search.search(path, trusted)

        moved = direction.chart.move_to(found.points)
        failed = moving & ~moved.any(axis=1)
        misled = failed | (moving & (lengths < tuning.MISLEADING_LENGTH))
        self.failures = np.where(failed, self.failures + 1, 0)
        self._learn(moved * ~(misled | restoring)[:, None], lengths, misled)
        return found

    def keep(self, members: Array) -> None:
        """Drop the other members, between a search and the next direction."""
        self.model.keep(members)
        if self.lagrangian:
            self.lagrangian.keep(members)
        self.failures = self.failures[members]
        self.infeasible_iterations = self.infeasible_iterations[members]

    def maximised(self, here: Evaluation) -> Array:
        """The points that an MM step gives."""
        assert self.maximiser is not None
        weights = self.lagrangian.weights(here.outputs)[0] if self.lagrangian else np.ones(1)
        return self.maximiser(here, weights)

    def _restoring(self) -> Array:
        """The members that have just missed a constraint for so long that they must now meet it."""
        step = self.direction.constrained
        if step is None:
            return np.zeros(self.failures.size, bool)
        violations = step.linear.violations(self.direction.here)
        self.infeasible_iterations = np.where(violations > 0, self.infeasible_iterations + 1, 0)
        period = tuning.RESTORATION_PERIOD
        is_due = self.infeasible_iterations % period >= period - tuning.RESTORATION_STEPS
        return is_due & (violations < tuning.RESTORATION_VIOLATION)

    def _move(self, restoring: Array) -> Array:
        """The direction's, or after failures one that must gain: an MM step, then the gradient."""
        direction, move, failures = self.direction, self.direction.move, self.failures[:, None]
        if direction.constrained is not None:
            if restoring.any():
                move = np.where(restoring[:, None], direction.constrained.restoration(), move)
            return move
        if not failures.any():
            return move
        if self.maximiser is not None:
            stepped = self.maximised(direction.here) - direction.here.points
            move = np.where(failures == 1, stepped, move)
        steepest = direction.objective_gradient * direction.chart.units**2
        return np.where(failures > 1, steepest / direction.scales[:, None], move)

    def _learn(self, moves: Array, lengths: Array, misled: Array) -> None:
        model, gradient = self.model, self.direction.lagrangian_gradient
        model.memory.forget(misled)
        model.secant = Secant(moves, gradient, lengths[:, None] * gradient)
        model.iteration += 1
        if step := self.direction.constrained:
            model.latent = step.corrected_multipliers
        if self.is_newton:
            factors = np.where(lengths == 1, _DAMPING_FACTOR, 2 / np.fmax(lengths, _DAMPING_FACTOR))
            model.damping = np.clip(model.damping * factors, *_DAMPING_RANGE)
            if (model.damping > tuning.HOPELESS_DAMPING).all():
                model.give_up_newton()


class _Path:
    """x + α d + α² c in the chart, projected onto the region; c is the second-order correction."""

    def __init__(self, sqp: Sqp, direction: Direction, move: Array) -> None:
        self.sqp, self.direction, self.start, self.move = sqp, direction, direction.here, move
        self.correction: Array | None = None
        self.levels = self._merits(self.start, slice(None))
        self.derivatives = np.vecdot(direction.objective_gradient, move)
        values = self.levels if sqp.lagrangian else self.start.outputs[:, 0]
        self.rounding = _ROUNDING * self.start.precision * np.abs(values)
        if step := direction.constrained:
            self.derivatives += step.predicted_gain()
            self.rounding += _ROUNDING * step.rounding()
        #: The merits at the last trials, for the members whose next correction must beat them.
        self.corrected_from = np.full(len(move), -np.inf)

    def trial(self, lengths: Array, members: Index, attempt: int) -> Evaluation:
        direction, lengths, moves = self.direction, lengths[:, None], self.move[members]
        if self.correction is not None:
            moves = moves + lengths * self.correction[members]
        points = direction.chart.moved(lengths * moves, members)
        if direction.zeros:
            curvature = None if attempt else direction.curvature
            points = direction.zeros.snapped(points, members, curvature)
        points = self.start.region(self.sqp.region).take(members).project(points)
        if not lengths.all():
            points = np.where(lengths > 0, points, self.start.points[members])
        return self._on_the_ridge(self.start.at(points, members), members)

    def gains(self, trial: Evaluation, members: Index) -> Array:
        return self._merits(trial, members) - self.levels[members]

    def correct(self, trials: Evaluation, lengths: Array, failed: Array, attempt: int) -> Array:
        """A trial that fails or is infeasible is corrected, and again if that has helped."""
        step = self.direction.constrained
        if step is None or attempt >= tuning.CORRECTIONS:
            return np.zeros(failed.size, bool)
        merits = self._merits(trials, slice(None))
        wanted = (failed | (step.linear.violations(trials) > 0)) & (lengths > 0)
        wanted &= np.isfinite(merits) & (merits > self.corrected_from)
        self.corrected_from = np.where(wanted, merits, np.inf)
        if wanted.any():
            predicted = lengths * self.derivatives
            moved = self.direction.chart.move_to(trials.points, lengths[:, None] * self.move)
            found = step.correction(trials, wanted, predicted, self.direction.tangent(moved))
            before = 0.0 if self.correction is None else self.correction
            self.correction = np.where(wanted[:, None], found / lengths[:, None] ** 2, before)
        return wanted

    def _on_the_ridge(self, trial: Evaluation, members: Index) -> Evaluation:
        """At high SINR the good points lie along a narrow, curved ridge.

        A straight move falls off it and one MM step climbs back, so that is tried before the move
        is shortened.
        """
        fused = self.start.program.fused
        if fused is None or self.sqp.maximiser is None or not fused.is_stiff(self.start.fused_memo):
            return trial
        if (self.gains(trial, members) < -self.rounding[members]).all():
            return self.start.at(self.sqp.maximised(trial), members)
        return trial

    def _merits(self, where: Evaluation, members: Index) -> Array:
        if self.sqp.lagrangian:
            return self.sqp.lagrangian.values(where.outputs, members)
        step, values = self.direction.constrained, where.outputs[:, 0]
        return values - step.penalty(where.outputs[:, 1:], members) if step else values
