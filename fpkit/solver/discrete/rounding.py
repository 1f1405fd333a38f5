"""From a point of the relaxation to choices that meet the linear constraints."""

from collections.abc import Callable
from time import perf_counter

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from fpkit import tuning
from fpkit.conic.nearest import Infeasible
from fpkit.linalg import Array
from fpkit.reading.choices import Choices
from fpkit.solver.run import Clock

#: In units of the range of the promises: the loss outside the domain, and what breaks a tie.
_UNDEFINED, _TIE = 10.0, 1e-6
#: Without a choice there is nothing to return, so its search may take so many seconds in any case.
_GRACE = 2.0
_PROVED_INFEASIBLE = 2  # as `milp` reports it


def roundings(
    choices: Choices, point: Array, promises: list[Callable[[Array], Array]], clock: Clock
) -> Array:
    """The nearest choice, and for each kind of promise that whose entries promise most one by one.

    If the whole problem is linear, its optimum is one more. Raises `Infeasible` if no choice fits.
    """
    relaxed, model = choices.read(point), choices.model
    table = choices.levels(relaxed)
    distances = np.nan_to_num(np.abs(table - relaxed[:, None]) ** 2, nan=np.inf)
    entries, columns = np.nonzero(~np.isnan(table))
    alone = np.tile(relaxed, (entries.size, 1))
    alone[np.arange(entries.size), entries] = table[entries, columns]
    tables = [distances]
    for gains in (promise(alone) for promise in promises):
        spread = np.ptp(gains[np.isfinite(gains)]) if np.isfinite(gains).any() else 0.0
        tables.append(_TIE * distances / (distances[entries, columns].max() or 1.0))
        tables[-1][entries, columns] += np.fmin((gains.max() - gains) / (spread or 1.0), _UNDEFINED)
    found = []
    for costs in tables:
        least = table[np.arange(len(table)), costs.argmin(axis=1)]
        is_admissible = (choices.slacks(least) >= 0).all()
        found.append(least if is_admissible else _cheapest(choices, table, costs, None, clock))
    if model.tree.is_affine(model.objective):
        slopes = sparse.csr_array(model.linear.matrix(model.objective).value).toarray()[0, :-1].real
        found.append(_cheapest(choices, table, np.zeros(table.shape), -model.sense * slopes, clock))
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
