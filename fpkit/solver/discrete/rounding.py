"""From a point of the relaxation to choices that meet the linear constraints."""

from time import perf_counter

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from fpkit import tuning
from fpkit.conic.nearest import Infeasible
from fpkit.linalg import Array
from fpkit.reading.choices import Choices
from fpkit.solver.run import Clock

#: A generous rounding goes up from this share of the way to the next level.
_GENEROUS = 0.01
#: Without a choice there is nothing to return, so its search may take so many seconds in any case.
_GRACE = 2.0
_PROVED_INFEASIBLE = 2  # as `milp` reports it


def roundings(choices: Choices, point: Array, clock: Clock) -> Array:
    """The nearest choice, and a generous one, which uses up the room that the constraints leave.

    A switch x with p ≤ P x comes out of the relaxation small, however useful it is. If the whole
    problem is linear, its optimum is a third. Raises `Infeasible` if no choice fits.
    """
    relaxed, model = choices.read(point), choices.model
    table = choices.levels(relaxed)
    above = np.where(table.real > relaxed.real[:, None], table.real, np.inf).min(axis=1)
    below = np.where(table.real <= relaxed.real[:, None], table.real, -np.inf).max(axis=1)
    gaps = np.where(np.isfinite(above - below) & ~choices.is_complex, above - below, 0)
    found = []
    for target in relaxed, relaxed + (0.5 - _GENEROUS) * gaps:
        distances = np.nan_to_num(np.abs(table - target[:, None]) ** 2, nan=np.inf)
        nearest = table[np.arange(len(table)), distances.argmin(axis=1)]
        is_admissible = (choices.slacks(nearest) >= 0).all()
        found.append(
            nearest if is_admissible else _cheapest(choices, table, distances, None, clock)
        )
    if model.tree.is_affine(model.objective):
        gains = sparse.csr_array(model.linear.matrix(model.objective).value).toarray()[0, :-1].real
        found.append(_cheapest(choices, table, np.zeros(table.shape), -model.sense * gains, clock))
    return np.array([choice for choice in found if choice is not None]).reshape(-1, len(table))


def _cheapest(
    choices: Choices, table: Array, costs: Array, prices: Array | None, clock: Clock
) -> Array | None:
    """By SciPy's mixed-integer solver, in the point and a switch for each level of each entry."""
    entries, columns = np.nonzero(~np.isnan(table))
    size, levels, switches = (
        choices.is_chosen.size,
        table[entries, columns],
        np.arange(entries.size),
    )
    one_each = sparse.csr_array((np.ones(entries.size), (entries, switches)))
    beside = (choices.at + choices.is_complex)[entries]
    places = np.r_[choices.at[entries], beside], np.tile(switches, 2)
    spread = sparse.csr_array((np.r_[levels.real, levels.imag], places), (size, entries.size))
    free = sparse.eye_array(size, format="csr")[:, ~choices.is_chosen]
    to_point = sparse.hstack([spread, free], format="csr")
    is_switch = np.arange(to_point.shape[1]) < entries.size

    objective = np.r_[costs[entries, columns], np.zeros(free.shape[1])]
    objective = objective if prices is None else prices @ to_point
    rows = choices.rows @ to_point
    units = np.maximum(abs(rows).max(axis=1).toarray().ravel(), 1e-300) if rows.shape[0] else 1.0
    one_each.resize((len(table), is_switch.size))
    found = milp(
        objective / (np.abs(objective).max() or 1.0),
        integrality=is_switch,
        bounds=Bounds(np.where(is_switch, 0, -np.inf), np.where(is_switch, 1, np.inf)),
        constraints=[
            LinearConstraint(one_each, 1, 1),
            LinearConstraint(rows / np.reshape(units, (-1, 1)), ub=choices.limits / units),
        ],
        options={
            "node_limit": tuning.ROUNDING_NODES,
            "mip_rel_gap": 1e-9,
            "time_limit": max(clock.deadline - perf_counter(), _GRACE),
        },
    )
    if found.status == _PROVED_INFEASIBLE and not choices.is_wide.any():
        raise Infeasible
    if found.x is None:
        return None
    choice = levels[found.x[is_switch] > 0.5]
    return choice if (choices.slacks(choice) >= 0).all() else None
