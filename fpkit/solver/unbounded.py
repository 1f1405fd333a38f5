"""Evidence that an objective grows without bound."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fpkit.linalg import Array
from fpkit.solver.accelerators.extrapolation import try_at
from fpkit.solver.planning import Setup

#: Growth of the point or of the objective's scale by this factor counts as growth without end.
ENDLESS = 1e24
_MOST_RAYS = 32


def has_run_away(first: Any, state: Any) -> bool:
    reach = np.abs(first.point).max()
    return bool(
        np.abs(state.point).max() > ENDLESS * reach > 0
        or state.scale > ENDLESS**2 * first.scale > 0
    )


def rises_along_a_ray(setup: Setup, state: Any) -> bool:
    """Whether some feasible ray gains as much in each of its last decades as in the one before.

    A rate grows so slowly that the iterates would never get far enough to show it.
    """
    for direction in _rays(setup, state.point):
        values = []
        for decade in range(7, 13):
            point = state.point + 10.0**decade * direction
            far = try_at(setup.objective, point)
            if (
                far is None
                or far.violation
                or not np.array_equal(setup.region.project(point), point)
            ):
                break
            values.append(far.value)
            gains = np.diff(values)
            if (gains <= 1e-3 * state.scale).any() or (gains[1:] < 0.99 * gains[:-1]).any():
                break
        else:
            if values[-1] > state.value:
                return True
    return False


def _rays(setup: Setup, point: Array) -> Iterator[Array]:
    """The point's unconstrained part, and then single columns or coordinates of it."""
    free = np.isnan(setup.region.draw(np.random.default_rng(0))) & (point != 0)
    if not free.any():
        return
    yield point * free
    network = getattr(setup.method.objective, "network", None)
    groups = [np.array([i]) for i in np.flatnonzero(free)[:_MOST_RAYS]]
    if network is not None:
        numbers = np.arange(point.size)
        groups = [column for s in network.sources for column in s.block.grid(numbers).T]
    for group in groups[:_MOST_RAYS]:
        direction = np.zeros_like(point)
        direction[group] = (point * free)[group]
        if direction.any():
            yield direction
