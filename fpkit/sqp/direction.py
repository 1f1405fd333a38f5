"""The direction of SQP at a batch of points, from a quadratic model of the Lagrangian.

The outer function and the multipliers give each term a weight. The inverse of the weighted bound's
curvature is the first estimate of the Hessian's, and L-BFGS corrects it. A small problem that
converges slowly gets the whole Hessian instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpkit import tuning
from fpkit.linalg import EPS, Array, wave
from fpkit.program.evaluation import Evaluation
from fpkit.program.preconditioner import Preconditioner
from fpkit.sets.base import Face
from fpkit.sets.region import Region
from fpkit.sets.stationarity import Stationarity
from fpkit.sqp.chart import Chart
from fpkit.sqp.constraints import COMPLEMENTARITY, ConstrainedStep, Linearisation, pressed_kinks
from fpkit.sqp.faint import faint_norms
from fpkit.sqp.lbfgs import LimitedMemory, Map
from fpkit.sqp.newton import Newton
from fpkit.sqp.sparsity import Zeros
from fpkit.sqp.structure import Structure
from fpkit.sqp.working_set import working_jacobian

#: A group that is held at zero gets this many times the least curvature.
_FROZEN = 1e12
#: At the zero of a square the scale vanishes, and this share of the curvature takes its place.
_LATENT = 1e-9
#: A cost below this share of the largest scale so far is compared with a move of the second size.
_NEAR_CEILING, _SMALL_MOVE = 1e-9, 1e-3


class Secant(NamedTuple):
    """The last move, the Lagrangian's gradient before it, and the change that was expected."""

    move: Array
    gradient: Array
    expected: Array


@dataclass(frozen=True, eq=False)
class Direction:
    """The move that the model at some points asks for, and all that a search along it needs."""

    here: Evaluation
    chart: Chart
    tangent: Map  # onto the moves that are free
    move: Array  # in the chart, as are the next two
    objective_gradient: Array
    lagrangian_gradient: Array  # along the free moves
    whole_gradient: Array  # the Lagrangian's, in the point's own coordinates
    scales: Array
    curvature: Array  # its diagonal
    constrained: ConstrainedStep | None
    zeros: Zeros | None


class QuadraticModel:
    """The estimates that one iteration hands to the next, each with a row for every member."""

    def __init__(self, structure: Structure, region: Region, here: Evaluation) -> None:
        self.structure, self.region, (batch, size) = structure, region, here.points.shape
        count = structure.constraint_count
        self.memory = LimitedMemory(batch, size, structure.pairs)
        self.measure = Stationarity(structure.spans, region, batch)
        if not here.program.fused:  # whose MM steps come first, and need no units
            self.measure.norms = faint_norms(here, self.measure, region, structure.sizes())
        self.multipliers = np.zeros((batch, count + structure.set_constraints(region)))
        self.penalties = np.zeros((batch, min(here.program.equalities.size, count)))
        self.held = np.zeros((batch, here.program.senses.size), bool)
        if count:
            self.held, self.multipliers[:, self.penalties.shape[1] : count] = pressed_kinks(here)
        #: What weighs a constraint in the curvature while its own multiplier is zero.
        self.latent = np.zeros(self.multipliers.shape)
        self.damping = np.ones(batch)  # of Newton's method
        self.inverse: Preconditioner | Newton | None = None
        self.secant: Secant | None = None
        self.iteration = 0
        #: The iteration from which the wait for Newton's method counts, and who has been feasible.
        self.waits_from, self.was_feasible = 0, np.full(batch, not self.penalties.size)

    def keep(self, members: Array) -> None:
        self.memory.keep(members)
        self.measure.keep(members)
        for name in ("multipliers", "latent", "penalties", "held", "damping", "was_feasible"):
            setattr(self, name, getattr(self, name)[members])
        self.secant = self.secant and Secant(*(part[members] for part in self.secant))
        self.inverse = self.inverse and self.inverse.take(members)

    def give_up_newton(self) -> None:
        """For as long as it was first waited for, unless the structure takes it from the start."""
        if not self.structure.takes_newton(0, 1):
            self.waits_from, self.inverse, self.secant = self.iteration, None, None
            self.damping = np.ones(self.damping.size)
            self.memory.forget(np.ones(self.damping.size, bool))

    def direction(self, here: Evaluation, weights: Array | None = None) -> Direction:
        """Update the estimates at these points, and solve the subproblem.

        What is maximised has these derivatives in the outputs; by default it is the objective.
        """
        structure, count = self.structure, self.structure.constraint_count
        if count:
            moves = self.measure.units(here.points) if structure.rows < count else here.points
            jacobian, is_working = working_jacobian(here, self.held, structure.rows, moves)
            self.multipliers[:, :count] *= is_working
        else:
            jacobian = here.gradients(
                (np.ones((len(here.points), 1)) if weights is None else weights)[None]
            )
        scales = here.scales(weighted := jacobian.row(0))
        if count:
            weighted = here.gradients(self._lagrangian_weights(), self.held)
        zeros = Zeros(structure.groups, here.points, weighted) if structure.groups else None
        if zeros:
            jacobian = jacobian._replace(point=jacobian.point.copy())
            jacobian.point[0] += zeros.subgradient

        is_newton = structure.takes_newton(self.iteration - self.waits_from, len(here.points))
        turning = structure.turning if is_newton else None  # L-BFGS needs one chart for all pairs
        chart = Chart(
            here.points, structure.powers, self.measure.units(here.points, scales), turning
        )
        region = here.region(self.region)
        linear = (
            Linearisation(here, jacobian, chart, region, self.held, is_working) if count else None
        )
        if linear and not self.was_feasible.all():
            self.was_feasible |= linear.violations(here) <= tuning.SETTLED_VIOLATION
            self.waits_from = max(
                self.waits_from, min(self.iteration, tuning.NEWTON_WAIT_IF_INFEASIBLE)
            )
        gradients, whole = linear.gradients if linear else jacobian.point, self._sum(jacobian.point)
        face = region.face(here.points, whole)
        tangent = self._tangent(face, here, whole, zeros)
        units = np.where(scales > 0, scales, 1.0)
        if is_newton:
            self.inverse = self._newton(here, chart, face, units, tangent, linear)
        elif structure.renews_curvature(self.iteration) or not isinstance(
            self.inverse, Preconditioner
        ):
            shift, least = self._shifts(chart, face, units, whole, zeros)
            parts = structure.blocks, structure.signals
            found = Preconditioner.at(here, weighted, parts, shift, least, tangent)
            self.inverse = found.in_units(chart.factors)
        inverse = self._inverse_hessian(self.inverse, self._sum(gradients), tangent)

        def solved() -> tuple[Array, ConstrainedStep | None]:
            if linear is None:
                return inverse(gradients)[0], None
            step = ConstrainedStep(
                linear, inverse, scales, self.multipliers, self.penalties, structure.deadline
            )
            return step.move.point, step

        move, constrained = solved()
        if zeros and zeros.hold_back(move):
            move, constrained = solved()
        if constrained:
            self.multipliers, self.penalties = constrained.move.multipliers, constrained.penalties
        derivatives = gradients[0], tangent(self._sum(gradients)), self._sum(jacobian.point)
        curvature = self.inverse.diagonal
        return Direction(
            here, chart, tangent, move, *derivatives, scales, curvature, constrained, zeros
        )

    def residuals(self, found: Direction) -> Array:
        """Of the Lagrangian's stationarity, or of complementarity if that is more."""
        points, scales = found.here.points, found.scales
        if not found.here.program.fused:
            latent = _LATENT * np.vecdot(found.curvature, points**2)
            if found.constrained and (latent > scales).any():  # stiff constraints must not count
                latent = np.minimum(latent, _LATENT * np.vecdot(_curvature(found.here), points**2))
            scales = np.maximum(scales, latent)
        self.measure.region = found.here.region(self.region)
        residuals = self.measure.residual(points, found.whole_gradient, scales)
        if found.constrained is not None:
            powers = np.abs(found.lagrangian_gradient[:, self.structure.powers])  # however small
            unused = found.constrained.complementarity() + COMPLEMENTARITY * powers.sum(axis=1)
            residuals = np.maximum(residuals, unused / np.where(scales > 0, scales, 1.0))
        return np.fmin(residuals, self._residuals_at_the_ceiling(found.here))

    def _residuals_at_the_ceiling(self, here: Evaluation) -> Array | float:
        """√(gap to the ceiling / loss in a small move), where a cost has all but reached zero.

        Its gradient and its scale vanish together there, so their ratio says nothing.
        """
        gaps = here.program.ceiling - here.outputs[:, 0]
        if not (is_near := gaps <= _NEAR_CEILING * self.measure.scale).any():
            return np.inf
        direction = wave(here.program.size)
        aside = here.region(self.region).project(
            here.points + _SMALL_MOVE * self.measure.units(here.points) * direction
        )
        losses = np.abs(here.outputs[:, 0] - here.at(aside).outputs[:, 0])
        return np.where(gaps <= 0, 0.0, np.where(is_near, np.sqrt(gaps / losses), np.inf))

    def _sum(self, gradients: Array) -> Array:
        """The objective's gradient, plus those of the constraints below it times multipliers."""
        if len(gradients) == 1:
            return gradients[0]
        multipliers = self.multipliers[:, : len(gradients) - 1]
        return gradients[0] + np.vecmat(multipliers, gradients[1:].swapaxes(0, 1))

    def _lagrangian_weights(self) -> Array:
        own = np.where(self.multipliers, self.multipliers, self.latent)
        own = own[:, : self.structure.constraint_count]
        return np.hstack([np.ones((len(own), 1)), own])

    def _tangent(self, face: Face, here: Evaluation, gradient: Array, zeros: Zeros | None) -> Map:
        """Beside other constraints the convex sets are linearised too, so manifolds remain."""
        if self.structure.constraint_count:
            face = here.region(self.region).manifolds.face(here.points, gradient)
        if zeros is None:
            return face.tangent
        return lambda move: zeros.along(face.tangent(zeros.along(move)))

    def _shifts(
        self, chart: Chart, face: Face, scales: Array, gradient: Array, zeros: Zeros | None
    ) -> tuple[Array, Array]:
        """The diagonal that the sets and the chart add to the curvature, and its least value."""
        powers, variables = self.structure.powers, len(self.structure.spans)
        charge = tuning.LEAST_CURVATURE * scales[:, None] / variables
        least = charge / (chart.units * chart.factors) ** 2
        shift = face.curvature + np.zeros(gradient.shape)
        if zeros:
            shift += _FROZEN * least * ~zeros.free
        if powers.size:
            shift[:, powers] += np.abs(gradient[:, powers]) / chart.shifted
        return shift, least

    def _inverse_hessian(
        self, first: Preconditioner | Newton, gradient: Array, tangent: Map
    ) -> Map:
        """Along the free moves. L-BFGS first takes in the pair that this gradient completes."""
        if isinstance(first, Newton):
            return lambda gradients: tangent(first(tangent(gradients)))
        if self.secant is not None:
            move, before, expected = self.secant
            self.memory.update(move, tangent(before - gradient), expected, first)
            if self.structure.constraint_count:
                self.memory.scaling = np.clip(self.memory.scaling, *tuning.CONSTRAINED_SCALING)

        def precondition(gradients: Array) -> Array:
            return first(tangent(gradients))

        return lambda gradients: tangent(self.memory.apply(tangent(gradients), precondition))

    def _newton(
        self,
        here: Evaluation,
        chart: Chart,
        face: Face,
        scales: Array,
        tangent: Map,
        linear: Linearisation | None,
    ) -> Newton:
        """A manifold's curvature enters through the gradients along it. A convex set's is added."""
        structure = self.structure
        manifolds, weights = here.region(self.region).manifolds, self._lagrangian_weights()
        shift = face.curvature * chart.factors**2 + np.zeros(here.points.shape)
        for part in manifolds.sets:
            shift[:, part.index] = 0
        if structure.powers.size:  # a budget is curved in the logarithms
            budgets = self.multipliers[:, structure.constraint_count :][
                :, : self.region.limit_count
            ]
            held_back = -np.vecmat(budgets, self.region.normals(here.points).swapaxes(0, 1))
            shift[:, structure.powers] += (held_back * chart.factors)[:, structure.powers]

        inward = np.zeros(shift.shape)  # a ball is curved in the moduli, and not in the phases
        if chart.polar:
            at = np.r_[chart.polar.at, chart.polar.at + 1]
            inward[:, at], shift[:, at] = shift[:, at], 0

        def gradients_at(points: Array, members: Array) -> Array:
            beside = here.beside(points, members).gradients(weights[members], self.held[members])
            found = beside.point - inward[members] * points if chart.polar else beside.point
            own = manifolds.take(members)
            return own.face(points, found).tangent(found) if own.sets else found

        damping = self.damping * scales / structure.program.size
        none = np.zeros((len(shift), 0, shift.shape[1]))
        normals = self._active_normals(linear, tangent) if linear else (none, none)
        stiffness = (
            self.inverse.diagonal * (chart.units * chart.factors) ** 2 if self.inverse else 0
        )
        widths = np.sqrt(scales / np.fmax(np.max(stiffness, axis=-1), scales))
        return Newton.at(
            gradients_at, chart, shift, damping, tangent, normals, np.fmax(widths, EPS)
        )

    def _active_normals(self, linear: Linearisation, tangent: Map) -> tuple[Array, Array]:
        """The equalities' gradients, and those of other constraints that had a multiplier.

        Both have the shape (batch, count, size).
        """
        active, equalities = self.multipliers != 0, np.flatnonzero(linear.equalities)
        active[:, linear.gaps] = active[:, equalities] = False
        used, held = np.flatnonzero(active.any(axis=0)), linear.gradients[1 + equalities]
        return (
            (tangent(held) if held.size else held).swapaxes(0, 1),
            linear.gradients[1 + used].swapaxes(0, 1) * active[:, used, None],
        )


def _curvature(here: Evaluation) -> Array:
    """The diagonal of the objective's own."""
    seeds = np.zeros(here.outputs.shape)
    seeds[:, 0] = 1
    return here.curvatures(here.gradients(seeds), set())[0]
