"""Choose among candidates for a start by a rough climb from each.

If a small sum of rates has no antennas to spare, its start decides which users are served.
"""

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array
from fpkit.solver.loop import Climb
from fpkit.solver.method import Iterates, Method
from fpkit.solver.options import Options
from fpkit.solver.run import Clock, Runs

#: A candidate's beams keep between this share of their amplitudes and all, before rescaling.
_LEAST_SHARE = 0.1


def effort(method: Method, options: Options) -> tuple[int, int] | None:
    """(candidates, iterations) if screening is worth its cost."""
    model = method.model
    is_small = model.layout.size <= tuning.SCREENED_UNKNOWNS and not model.region.free.any()
    is_wanted = options.algorithm == options.step == "auto" and options.max_iters > 0
    if not (model.is_plain_sum and is_small and is_wanted):
        return None
    load = max((2 * at.shape[1] / at.shape[2] for at in method.beam_stacks()), default=0)
    if load < 1:
        return None
    count, iterations = tuning.SCREENING_IF_LOADED if load == 1 else tuning.SCREENING_IF_OVERLOADED
    return count, min(iterations, options.max_iters)


def candidates(forced: Array, matched: Array, stacks: list[Array], count: int) -> Array:
    """Zero-forcing, the matched filter, and its beams at unequal powers: (batch, count, size)."""
    shares, rng = np.ones((count, forced.shape[1])), np.random.default_rng(0)
    for at in stacks:
        shares[2:, at] = rng.uniform(_LEAST_SHARE, 1, (count - 2, *at.shape[:2], 1))
        shares[:, at] /= np.sqrt((shares[:, at] ** 2).mean(axis=(2, 3), keepdims=True))
    found = matched[:, None] * shares
    found[:, 0] = forced
    return found


def screen(
    method: Method, problems: Iterates, points: Array, iterations: int, clock: Clock
) -> Array:
    """For each of the `problems`, the best end that its candidate points lead to."""
    batch, count, size = points.shape
    members = np.arange(batch).repeat(count)
    feasible = problems.region(method.region).take(members).project(points.reshape(-1, size))
    starts = problems.moved_to(feasible, members)
    options = Options(max_iters=iterations, tol=tuning.SCREENING_TOLERANCE)
    runs = Climb(method, options, clock, Runs(starts, 0.0), starts).run()
    return runs.points[runs.values.reshape(batch, count).argmax(axis=1) + count * np.arange(batch)]


def first_feasible(method: Method, starts: Iterates, clock: Clock) -> Array | None:
    """The best of the points at which the climbs from these starts first meet the constraints."""
    runs = Climb(method, Options(max_iters=0), clock, Runs(starts, 0.0), starts).run()
    return runs.points[runs.values.argmax()] if runs.values.max() > -np.inf else None
