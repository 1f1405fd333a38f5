"""Evidence that an objective grows without bound: far out, or towards a pole."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array, wave
from fpkit.solver.method import Iterates, Method
from fpkit.solver.run import Ending, Runs

#: Growth of the point by this factor, or of the scale by its square, counts as growth without end.
ENDLESS = 1e24
#: A point that runs off while the scale falls below this fraction nears a limit, as 1 / x does.
_FADED = 1e-6
#: A start may be tiny, so growth counts from where this many iterations lead.
_SETTLING = 8
#: A ray is tried at these multiples of the point, and each must gain this share of the scale.
_FAR, _LEAST_GAIN = 10.0 ** np.arange(7, 13), 1e-3
#: From one decade to the next a rate's gain stays within these factors of the last, and the first.
_STEADY = 0.99, 1.5
_MOST_RAYS = 32
#: A pole is looked at from this share of each variable's size away, and then from these shares of
#: that distance.
_ASIDE = 0.1
_NEAR = 10.0 ** -np.arange(3, 9)
#: A climb that gained steadily over so many of those decades and then stuck has found no optimum.
_SUSPECT_DECADES = 2


class Growth:
    """Watches the climbs from `launch`, and ends those that rise without bound."""

    def __init__(self, method: Method, runs: Runs, launch: Iterates) -> None:
        self.method, self.runs, self.launch = method, runs, launch
        self.is_open, self.rounds = bool(method.region.free.any()) and not method.has_ceiling, 0
        if self.is_open:
            self.sizes, self.scales = np.abs(launch.points).max(axis=1), launch.scales.copy()

    def judge_start(self) -> None:
        """A start that may be far too small shows fast growth for many decades, so only a rate's
        steady pace counts here."""
        if self.is_open:
            rises = rises_along_a_ray(self.method, self.launch, any_pace=False)
            self.runs.endings[rises & (self.runs.values > -np.inf)] = Ending.UNBOUNDED

    def judge(self, members: Array, iterates: Iterates, climbing: Array, is_best: Array) -> None:
        """After each round of the loop. An iterate that runs off and loses is no evidence."""
        self.rounds += 1
        if self.is_open:
            have_run_away = climbing & is_best & self._have_run_away(members, iterates)
            self.runs.endings[members[have_run_away]] = Ending.UNBOUNDED
        if self.rounds in tuning.UNBOUNDED_CHECKPOINTS:
            self.probe(members[climbing])

    def judge_ends(self) -> None:
        runs = self.runs
        if not runs.is_interrupted:
            self.probe(np.flatnonzero((runs.iterations > 0) | (runs.endings == Ending.UNDEFINED)))

    def _have_run_away(self, members: Array, iterates: Iterates) -> Array:
        sizes, scales = np.abs(iterates.points).max(axis=1), iterates.scales
        early = self.runs.iterations[members] <= _SETTLING
        self.sizes[members[early]], self.scales[members[early]] = sizes[early], scales[early]
        first_sizes, first_scales = self.sizes[members], self.scales[members]
        is_far = (sizes > ENDLESS * first_sizes) & (first_sizes > 0)
        is_steep = (scales > ENDLESS**2 * first_scales) & (first_scales > 0)
        return (is_far & (scales >= _FADED * first_scales)) | is_steep

    def probe(self, members: Array) -> None:
        """Look beyond these members' best points."""
        runs, method = self.runs, self.method
        members = members[np.isfinite(runs.merits[members])]
        if not (members.size and (self.is_open or method.has_poles)):
            return
        best = runs.best(members)
        decades = np.zeros(members.size, int)
        if method.has_poles:
            for outside in _vantage_points(method, best, self.launch.points[members]):
                decades = np.maximum(decades, _steady_decades(best.moved_to(outside), best))
        has_stuck = np.isin(runs.endings[members], (Ending.STALLED, Ending.SETTLED))
        rises = decades == _NEAR.size - 1
        is_suspect = rises | (has_stuck & (decades >= _SUSPECT_DECADES))
        runs.endings[members[is_suspect]] = Ending.NEAR_A_POLE
        if not method.has_ceiling:
            rises |= rises_along_a_ray(method, best, any_pace=True)
            runs.endings[members[rises]] = Ending.UNBOUNDED


def rises_along_a_ray(method: Method, iterates: Iterates, any_pace: bool) -> Array:
    """Whether some feasible ray gains as much in each of its last decades as in the one before.

    A rate grows so slowly that the iterates would never get far enough to show it.
    """
    points, found = iterates.points, np.zeros(len(iterates.points), bool)
    all_rays = _rays(method, points.shape[1])
    together = method.batch_size() // len(points) if method.takes_batches else 1
    while some := list(islice(all_rays, max(together, 1))):
        members, own = np.nonzero(~found[:, None] & ((points != 0) @ np.transpose(some)))
        rays, ladder = np.array(some)[own], []
        for factor in _FAR:
            if not members.size:
                break
            far = points[members] * (1 + factor * rays)
            there = iterates.moved_to(far, members)
            ladder.append(there.values)
            gains = np.diff(ladder, axis=0)
            rises = np.isfinite(there.values) & (there.violations == 0)
            rises &= (there.region(method.region).project(far) == far).all(axis=1)
            rises &= (gains > _LEAST_GAIN * iterates.scales[members]).all(axis=0)
            rises &= (gains[1:] >= _STEADY[0] * gains[:-1]).all(axis=0)
            members, rays, ladder = members[rises], rays[rises], [row[rises] for row in ladder]
        if members.size:
            is_steady = ladder[-1] - ladder[-2] < _STEADY[1] * (ladder[1] - ladder[0])
            found[members[(ladder[-1] > iterates.values[members]) & (any_pace | is_steady)]] = True
    return found


def _rays(method: Method, size: int) -> Iterator[Array]:
    """The coordinates that grow together: all that are free, and then single beams or entries."""
    if not (free := method.region.free).any():
        return
    yield free
    beams = [beam for stack in method.beam_stacks() for beam in stack.reshape(-1, stack.shape[-1])]
    groups = (group for group in beams or np.arange(size)[:, None] if free[group].any())
    for group in islice(groups, _MOST_RAYS):
        ray = np.zeros(size, bool)
        ray[group] = free[group]
        yield ray


def _vantage_points(method: Method, best: Iterates, starts: Array) -> list[Array]:
    """Points from which a pole may be approached: the starts, and others for starts at the pole."""
    ends = best.points
    sizes = method.model.layout.sizes(np.maximum(np.abs(ends), np.abs(starts)))
    aside = _ASIDE * sizes * wave(ends.shape[1])
    return [starts, best.region(method.region).project(ends + aside)]


def _steady_decades(outside: Iterates, ends: Iterates) -> Array:
    """Where a denominator has collapsed: the decades of the approach that gained like the last."""
    decades = np.zeros(len(ends.points), int)
    if not outside.are_defined.any():
        return decades
    if (members := np.flatnonzero(outside.are_defined & ends.have_collapsed(outside))).size:
        points, back = ends.points[members], outside.points[members] - ends.points[members]
        ladder = [ends.moved_to(points + share * back, members).values for share in _NEAR]
        gains = np.diff(ladder, axis=0)
        is_steady = [
            gains[0] > _LEAST_GAIN * outside.scales[members],
            *(gains[1:] > gains[:-1] / 2),
        ]
        decades[members] = np.logical_and.accumulate(is_steady).sum(axis=0)
    return decades
