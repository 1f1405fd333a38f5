"""Basin hopping, for starts among the many peaks that positions make: one in each wavelength."""

from dataclasses import replace

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array
from fpkit.reading.model import Model, once_per_model
from fpkit.reductions.angles import positions_among
from fpkit.solver import screening
from fpkit.solver.method import Method
from fpkit.solver.options import Options
from fpkit.solver.run import Clock
from fpkit.solver.turning import Turning


@once_per_model
def positions_of(model: Model) -> Array:
    """Their coordinates."""
    spans = [model.layout.span(variable) for variable in positions_among(model)]
    return np.r_[(*spans, np.zeros(0, int))]


class Hopping:
    def __init__(
        self, method: Method, options: Options, clock: Clock, rng: np.random.Generator
    ) -> None:
        self.method, self.clock, self.rng = method, clock, rng
        self.turning = Turning(method, replace(options, seed=0), clock)
        self.is_wanted = options.max_iters > 0 and positions_of(method.model).size > 0

    def hopped(self, points: Array) -> Array:
        """In each round a point makes a few jumps, and a rough climb from each keeps the best end.

        One climb goes on from where the point is, so no round loses.
        """
        method, count = self.method, len(points)
        tries = min(max(tuning.HOPS_EACH, tuning.HOPS // count), method.batch_size() // count - 1)
        if not self.is_wanted or tries < 1 or not method.takes_batches:
            return points
        problems = method.at(points)
        for _ in range(min(tuning.HOP_ROUNDS, 2 * positions_of(method.model).size)):
            if not self.clock.is_up():
                tried = np.hstack([points[:, None], self._jumps(points, tries)])
                points = screening.screen(
                    method, problems, tried, tuning.HOP_ITERATIONS, self.clock
                )
        return points

    def _jumps(self, points: Array, count: int) -> Array:
        """(points, count, size): the best of many moves of one position, with the beams turned."""
        method, rng, drawn = self.method, self.rng, tuning.JUMPS_DRAWN * count
        found, (lower, upper) = points.repeat(drawn, axis=0), method.region.bounds()
        reach = np.where(
            np.isfinite(upper - lower), upper - lower, method.model.layout.sizes(found)
        )
        moved = np.arange(len(found)), rng.choice(positions_of(method.model), len(found))
        shares = rng.choice([-1, 1], len(found)) * 10 ** rng.uniform(
            *tuning.HOP_DECADES, len(found)
        )
        found[moved] += shares * reach[moved]
        there = self.turning.turned(method.at(method.region.project(found)))
        ranks = np.lexsort([x.reshape(-1, drawn) for x in (-there.values, there.violations)])
        return np.take_along_axis(there.points.reshape(*ranks.shape, -1), ranks[:, :count, None], 1)
