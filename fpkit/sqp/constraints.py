"""The constraints linearised around a batch of points, and their ℓ₁ penalty.

A *slack* is what a constraint needs nonnegative or zero, and a *gap* is the distance of an argument
from its minimum or maximum. The subproblem lists the slacks, then the gaps, and then the
inequalities and bounds of the convex sets. Each has a multiplier.
"""

import numpy as np

from fpkit import tuning
from fpkit.linalg import EPS, Array, Index
from fpkit.program.evaluation import Evaluation, Gradients
from fpkit.program.matched_filter import through_kinks
from fpkit.sets.region import Region
from fpkit.sqp.chart import Chart
from fpkit.sqp.lbfgs import Map
from fpkit.sqp.subproblem import Move, Subproblem

#: A slack counts as met within this fraction of its terms' sizes, and steps aim as far inside.
MET = 1e-12
#: An equality cannot be aimed inside of, so it may be missed by this many times more.
_EQUALITY_ALLOWANCE = 10
#: A kink may move at least by this share of its gaps' size, for a gain of the scale.
_KINK_FREEDOM = 1e-2
#: A correction overshoots by at least this share of the error that it makes up for.
_LEAST_OVERSHOOT = 0.02
#: Complementarity counts this many times in the residual, since it is of first order in the value.
COMPLEMENTARITY = 10


def misses(slacks: Array, equalities: Array, allowed: float = 0.0) -> Array:
    found = np.where(equalities, np.abs(slacks), -slacks)
    return np.where(found <= allowed * np.where(equalities, _EQUALITY_ALLOWANCE, 1), 0.0, found)


def violations(here: Evaluation, sizes: Array) -> Array:
    """The most by which a constraint is missed, relative to its size; zero if all are met."""
    equalities = here.program.equalities
    count = equalities.size
    slacks = here.outputs[:, 1 : 1 + count] / np.where(sizes[:, :count] > 0, sizes[:, :count], 1)
    worst = misses(slacks, equalities, MET).max(axis=1, initial=0.0)
    return np.where(np.isnan(worst), np.inf, worst)


def pressed_kinks(here: Evaluation) -> tuple[Array, Array]:
    """The kinks that are held as variables of their own, and first multipliers for all gaps.

    A minimum that is made large is held. One that is made small follows its least argument.
    """
    program, seeds = here.program, np.zeros((2, *here.outputs.shape))
    if not program.senses.size:
        return np.zeros((len(here.points), 0), bool), np.zeros((len(here.points), 0))
    seeds[0, :, 0], seeds[1, :, 1 : 1 + program.equalities.size] = 1, 1
    pressures = program.senses * here.gradients(seeds, rule=through_kinks).kinks
    shares = np.maximum(pressures[0], 0) / np.bincount(program.kinks)
    return (pressures.min(axis=0) >= 0) | (pressures.max(axis=0) > 0), shares[:, program.kinks]


class Linearisation:
    """c + A d + K t ≥ 0 for a move d of the point, in the chart, and t of the held kinks.

    `constants` is c, of shape (batch, constraints). `gradients` stacks the objective's and the rows
    of A, as (1 + constraints, batch, size), and `kinks` does the same for K.
    """

    def __init__(
        self,
        here: Evaluation,
        jacobian: Gradients,
        chart: Chart,
        region: Region,
        held: Array,
        is_working: Array,
    ) -> None:
        self.is_working = is_working
        self.here, self.chart, self.region, self.held = here, chart, region, held
        self.equalities = here.program.equalities
        own = len(jacobian.point) - 1
        self.slacks, self.own = slice(self.equalities.size), slice(own)
        self.gaps = slice(self.equalities.size, own)

        bounds, normals = chart.bounds(region)
        curved = np.concatenate([jacobian.point, region.normals(here.points)])
        self.gradients = np.concatenate([curved * chart.factors, normals])
        self.constants = np.hstack([here.outputs[:, 1:], region.slacks(here.points), bounds])
        self.kinks = np.zeros((len(self.gradients), *held.shape))
        self.kinks[: 1 + own] = jacobian.kinks * held

        sizes = np.vecdot(np.abs(jacobian.point[1:]), np.abs(here.points)).T
        self.magnitudes = here.magnitudes()[:, 1:]
        sizes += self.magnitudes
        #: Of the slacks and the gaps, as they would be if nothing in them cancelled.
        self.sizes = np.where(sizes > 0, sizes, 1.0)
        self.margins = MET * self.sizes[:, self.slacks] * ~self.equalities

    def reach(self) -> Array:
        """How much each constraint changes in a move of one unit.

        A held kink moves as far as the argument that it rests on, and takes its constraints along.
        """
        scaled = self.gradients[1:] * self.chart.units
        direct = reach = np.sqrt(np.vecdot(scaled, scaled)).T
        if not self.kinks[1:][self.slacks].any():
            return direct
        owners = self.here.program.kinks
        firsts, rests = np.unique(owners, return_index=True)[1], self.constants[:, self.gaps] <= 0
        through = np.abs(self.kinks[1:])
        through[self.gaps][np.arange(owners.size), :, owners] = 0  # a gap's own kink
        for _ in self.here.program.kink_stages:  # one may lie within another
            of_kinks = np.maximum.reduceat(reach[:, self.gaps] * rests, firsts, axis=1)
            reach = direct + np.vecdot(through, of_kinks).T
        return reach

    def violations(self, where: Evaluation) -> Array:
        return violations(where, self.sizes)


class ConstrainedStep:
    """The move of elastic SQP (Nocedal and Wright, section 18.5), and its merit function.

    The merit is the objective less Σ `penalties` · miss. A multiplier has an upper limit, at which
    its constraint gives way, so the subproblem always has a solution.
    """

    def __init__(
        self,
        linear: Linearisation,
        inverse: Map,
        scales: Array,
        last: Array,
        penalties: Array,
        deadline: float,
    ) -> None:
        self.linear, reach = linear, linear.reach()
        scales = np.where(scales > 0, scales, 1.0)[:, None]
        sizes = np.where(reach > 0, reach, 1.0)
        sizes[:, linear.own] = linear.sizes
        lower, upper = self._multiplier_limits(scales / sizes)
        largest = upper[:, linear.slacks].copy()
        upper[:, linear.own] *= linear.is_working
        freedom = _KINK_FREEDOM * sizes[:, linear.gaps] ** 2 / scales
        owners, spans = self._kinks(freedom)
        self.problem = Subproblem(
            linear.gradients, linear.kinks, owners, spans, lower, upper, inverse, sizes, deadline
        )
        self.aims = self._aims(reach)
        self.move: Move = self.problem.solve(self.aims, last)
        #: Those of the last correction, which has seen how the constraints are curved.
        self.corrected_multipliers: Array = np.zeros(last.shape)
        self.penalties = self._penalties(penalties, scales, largest)

    def _multiplier_limits(self, natural: Array) -> tuple[Array, Array]:
        """Gaps and sets must not give way before a slack does. A kink that is not held has none."""
        linear, slacks = self.linear, self.linear.slacks
        lower, upper = np.zeros(natural.shape), tuning.LARGEST_PENALTY * natural
        upper[:, slacks.stop :] *= tuning.LARGEST_PENALTY
        upper[:, linear.gaps] *= linear.held[:, linear.here.program.kinks]
        lower[:, slacks] = -upper[:, slacks] * linear.equalities
        return lower, upper

    def _kinks(self, freedom: Array) -> tuple[Array, Array]:
        """The subproblem's `owners` and `spans`: a kink has the freedom of its freest gap."""
        linear, kinks = self.linear, self.linear.here.program.kinks
        owners, spans = np.full(linear.constants.shape[1], -1), np.zeros(linear.held.shape)
        owners[linear.gaps] = kinks
        np.maximum.at(spans.T, kinks, freedom.T)
        return owners, spans

    def _aims(self, reach: Array) -> Array:
        """The constants less their margins, with no miss larger than a moderate move can mend."""
        linear, aims = self.linear, self.linear.constants.copy()
        most = tuning.MODERATE_MOVE * reach[:, linear.slacks]
        wanted = np.maximum(aims[:, linear.slacks] - linear.margins, -most)
        aims[:, linear.slacks] = np.where(linear.equalities, np.minimum(wanted, most), wanted)
        return aims

    def _penalties(self, last: Array, scales: Array, largest: Array) -> Array:
        """Powell's rule, except that a weight rises for as long as its constraint is missed.

        One without a multiplier must not be free to miss: the linear model may not see the null of
        the interference that keeps it slack.
        """
        linear, slacks = self.linear, self.linear.slacks
        needed = tuning.PENALTY_MARGIN * np.abs(self.move.multipliers[:, slacks])
        idle = np.minimum(tuning.IDLE_PENALTY * scales / linear.magnitudes[:, slacks], largest)
        needed = np.where(needed > 0, needed, idle)
        relative = linear.constants[:, slacks] / linear.sizes[:, slacks]
        missed = misses(relative, linear.equalities, MET) > tuning.NEAR_EQUALITY * linear.equalities
        raised = np.minimum(tuning.PENALTY_GROWTH * last, largest)
        return np.maximum(needed, np.where(missed, raised, (last + needed) / 2))

    def penalty(self, slacks: Array, members: Index = slice(None)) -> Array:
        linear = self.linear
        missed = misses(slacks[:, linear.slacks] - linear.margins[members], linear.equalities)
        return np.vecdot(self.penalties[members], missed)

    def predicted_gain(self) -> Array:
        """What the kinks and the penalty gain by the linear model."""
        linear = self.linear
        after = self.move.slacks + linear.constants - self.aims
        relief = self.penalty(linear.constants) - self.penalty(after)
        return relief + np.vecdot(linear.kinks[0], self.move.kinks)

    def rounding(self) -> Array:
        """Of the penalty."""
        return EPS * np.vecdot(self.penalties, self.linear.sizes[:, self.linear.slacks])

    def complementarity(self) -> Array:
        """The objective that the multipliers put on slack, or on kinks that they leave pressed."""
        linear, multipliers = self.linear, self.move.multipliers
        balance = linear.kinks[0] + np.vecmat(multipliers, linear.kinks[1:].swapaxes(0, 1))
        unused = np.abs(multipliers * linear.constants)[:, linear.own].sum(axis=1)
        return COMPLEMENTARITY * unused + np.vecdot(np.abs(balance), np.abs(linear.here.kinks))

    def restoration(self) -> Array:
        """The part of the move that only makes up for what the constraints are missed by."""
        linear, aims = self.linear, self.aims.copy()
        met = np.maximum(aims[:, linear.slacks], 0)
        aims[:, linear.slacks] = np.where(linear.equalities, 0, met)
        return self.move.point - self.problem.solve(aims, self.move.multipliers).point

    def correction(self, trial: Evaluation, wanted: Array, predicted: Array, moved: Array) -> Array:
        """The second-order correction (Nocedal and Wright, section 18.3) of the `wanted` members.

        The subproblem is solved again with each constant moved by its error at the trial,
        c(x + d) − c − A d − K t for the move d that `moved` there, and by an overshoot.
        """
        errors = self._errors(trial, moved)
        errors[:, self.linear.own] -= self._overshoot(np.abs(errors[:, self.linear.own]), predicted)
        usable = (wanted & np.isfinite(errors).all(axis=1))[:, None]
        aims = self.aims + np.where(usable, errors, 0)
        corrected = self.problem.solve(aims, self.move.multipliers)
        self.corrected_multipliers = np.where(
            usable, corrected.multipliers, self.corrected_multipliers
        )
        return np.where(usable, corrected.point - self.move.point, 0.0)

    def _errors(self, trial: Evaluation, moved: Array) -> Array:
        """Of the linear model at a trial. Bounds have none."""
        linear, errors = self.linear, np.zeros(self.aims.shape)
        found = np.hstack([trial.outputs[:, 1:], linear.region.slacks(trial.points)])
        curved = slice(found.shape[1])
        shifted = trial.kinks - linear.here.kinks
        change = np.vecdot(linear.gradients[1:][curved], moved)
        change += np.vecdot(linear.kinks[1:][curved], shifted)
        errors[:, curved] = found - linear.constants[:, curved] - change.T
        return errors

    def _overshoot(self, errors: Array, predicted: Array) -> Array:
        """Into each inequality, by up to its error, as far as a share of the gain pays for.

        That makes the iterates feasible long before they converge.
        """
        linear, multipliers = self.linear, np.abs(self.move.multipliers[:, self.linear.own])
        active = np.maximum(np.count_nonzero(multipliers, axis=1, keepdims=True), 1)
        allowance = tuning.OVERSHOOT_BUDGET * np.abs(predicted)[:, None] / active
        shares = np.clip(allowance / (multipliers * errors + 1e-300), _LEAST_OVERSHOOT, 1)
        shares[:, linear.slacks] *= ~linear.equalities
        return shares * errors
