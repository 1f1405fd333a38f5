"""The Jacobian of a program's outputs. Of very many constraints, only the nearest get a row."""

import numpy as np

from fpkit.linalg import Array
from fpkit.program.evaluation import Evaluation, Gradients

#: A constraint's slope is estimated from so many moves, of this share of the coordinates' units.
_PROBES, _PROBE_LENGTH = 6, 1e-6


def working_jacobian(
    here: Evaluation, held: Array, rows: int, units: Array
) -> tuple[Gradients, Array]:
    """The gradients of the objective and the constraints, and which of the latter are `rows`.

    The others get a gradient of zero. The stages' own gradients are those of the objective first.
    """
    batch, count = len(here.points), here.outputs.shape[1] - 1
    if rows >= count:
        seeds = np.eye(1 + count)[:, None].repeat(batch, 1)
        return here.gradients(seeds, held), np.ones((batch, count), bool)
    nearest = np.argpartition(_distances(here, units), rows, axis=1)[:, :rows]
    taken = np.vstack([np.zeros(batch, int), 1 + nearest.T]), np.arange(batch)
    seeds, is_working = np.zeros((1 + rows, batch, 1 + count)), np.zeros((1 + count, batch), bool)
    seeds[np.arange(1 + rows)[:, None], taken[1], taken[0]] = is_working[taken] = True
    found = here.gradients(seeds, held)
    point, kinks = (np.zeros((1 + count, *part.shape[1:])) for part in found[:2])
    point[taken], kinks[taken] = found.point, found.kinks
    return Gradients(point, kinks, found.stages), is_working[1:].T


def _distances(here: Evaluation, units: Array) -> Array:
    """About how far each constraint is from holding with equality. An equality always counts."""
    batch, size = here.points.shape
    moves = _PROBE_LENGTH * np.random.default_rng(0).standard_normal((_PROBES, size))
    members = np.arange(batch).repeat(_PROBES)
    beside = here.at((here.points[:, None] + moves * units[:, None]).reshape(-1, size), members)
    changes = beside.outputs.reshape(batch, _PROBES, -1) - here.outputs[:, None]
    slopes = np.sqrt(np.nansum(changes**2, axis=1))[:, 1:]
    distances = here.outputs[:, 1:] / np.maximum(slopes, 1e-300)
    distances[:, np.flatnonzero(here.program.equalities)] = -np.inf
    return distances
