"""Evidence that an objective grows without bound."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fpkit.errors import DomainError
from fpkit.linalg import Array
from fpkit.model.network import Family
from fpkit.model.terms import Kind
from fpkit.solver.accelerators.extrapolation import try_at
from fpkit.solver.planning import Setup
from fpkit.transforms.matrix import Evaluated, MatrixState

#: Growth of the point or of the objective's scale by this factor counts as growth without end.
ENDLESS = 1e24
_MOST_RAYS = 32


def has_run_away(first: Any, state: Any) -> bool:
    reach = np.abs(first.point).max()
    return bool(
        np.abs(state.point).max() > ENDLESS * reach > 0
        or state.scale > ENDLESS**2 * first.scale > 0
    )


def rises_along_a_ray(setup: Setup, state: Any, any_pace: bool = True) -> bool:
    """Whether some feasible ray gains as much in each of its last decades as in the one before.

    A rate grows so slowly that the iterates would never get far enough to show it. A point
    that may be far too small shows faster growth for many decades, so unless `any_pace` is set
    only a rate's steady pace counts.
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
            if values[-1] > state.value and (any_pace or gains[-1] < 1.5 * gains[0]):
                return True
    return False


def ends_at_a_pole(setup: Setup, first: Any, state: Any) -> bool:
    """Whether the iterates have all but reached a feasible point where a denominator vanishes."""
    if isinstance(state, MatrixState):
        return any(map(_collapsed, state.families, first.evaluated, state.evaluated))
    return setup.plan.step == "conic" and (
        _is_infinite_at_zero(setup, first, state) or _rises_as_a_signal_fades(setup, first, state)
    )


def _is_infinite_at_zero(setup: Setup, first: Any, state: Any) -> bool:
    """Whether the objective is infinite once the coordinates that have faded are set to zero."""
    negligible = np.abs(state.point) < 1e-9 * np.abs(first.point)
    if not negligible.any():
        return False
    try:
        there = setup.objective.at(setup.region.project(np.where(negligible, 0.0, state.point)))
    except DomainError:
        return False
    return bool(there.value == np.inf and not there.violation)


def _rises_as_a_signal_fades(setup: Setup, first: Any, state: Any) -> bool:
    """Whether the objective gains in every decade of the approach, as 1 / rate does at a null.

    So does a rate of extreme SNR as its interference is nulled, but that ends at the noise. The
    matrix terms themselves must therefore have stopped rising.
    """
    leaves = setup.objective.form.grouping.leaves

    def terms(at: Any) -> Array:
        return np.array([at.values.number(leaf) for leaf in leaves])

    if not (np.abs(terms(state)) < 1e-15 * terms(first)).any():
        return False
    back = first.point - state.point
    path = [try_at(setup.objective, state.point + 0.1**decade * back) for decade in range(3, 9)]
    if None in path or (terms(state) > 1.01 * terms(path[2])).any():
        return False
    gains = np.diff([near.value for near in path])
    return bool(gains[0] > 1e-3 * first.scale and (gains[1:] > gains[:-1] / 2).all())


def _collapsed(family: Family, before: Evaluated, after: Evaluated) -> bool:
    """Whether a denominator without noise has lost all its digits, and its ratio gained them."""
    shrunk = after.denominator.pivots.min(axis=1) < 1e-8 * before.denominator.pivots.min(axis=1)
    old, new = before.bounds.values, after.bounds.values
    grown = new > (old + np.log(1e15) if family.kind is Kind.RATE else 1e15 * old)
    return bool((shrunk & grown & (family.noise_floors == 0)).any())


def _rays(setup: Setup, point: Array) -> Iterator[Array]:
    """The point's unconstrained part, and then single columns or coordinates of it."""
    if not (free := setup.region.free).any():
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
