"""The discrete entries of a problem, their levels, and the linear constraints among them.

A *choice* is a vector with a level for each such entry.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from fpkit.errors import FormError
from fpkit.expressions.describe import describe
from fpkit.expressions.nodes import sides
from fpkit.linalg import Array
from fpkit.reading.model import Model
from fpkit.reductions.attributes import whole_entries

#: A linear constraint is met within this share of its terms' sizes.
_ROUNDING = 1e-10
#: An integer with more levels than this is *wide*: only these steps from its value are listed.
_MOST_LEVELS, _STEPS = 64, np.array([0, 1, -1, 2, -2, 4, -4, 16, -16, 256, -256])


class Choices:
    """For the parameters' present values.

    `rows @ point <= limits` are all the linear constraints. Those among several discrete entries
    alone are also `(choice @ couplings).real <= room`.
    """

    def __init__(self, model: Model) -> None:
        self.model, (self.rows, self.limits) = model, _linear_constraints(model)
        listed, integers = _listed_levels(model), _integers(model)
        #: The entries' coordinates. A complex entry has the next one too.
        self.at = np.array(sorted({*listed, *integers}), int)
        self.is_complex = model.layout.is_complex[self.at]
        self.is_chosen = np.zeros(model.layout.size, bool)
        self.is_chosen[np.r_[self.at, self.at[self.is_complex] + 1]] = True

        counts = np.diff(self.rows.indptr)
        lower, upper = _bounds(self.rows[counts == 1], self.limits[counts == 1])
        self.lower, self.upper = lower[self.at], upper[self.at]
        levels = [
            _levels(listed.get(k), k in integers, lower[k], upper[k]) for k in self.at.tolist()
        ]
        self.is_wide = np.array([own is None for own in levels])
        width = max(_STEPS.size if own is None else own.size for own in levels)
        self._table = np.full(
            (self.at.size, width or 1), np.nan, complex if self.is_complex.any() else float
        )
        for row, own in zip(self._table, levels, strict=True):
            row[: 0 if own is None else own.size] = [] if own is None else own

        own = (abs(self.rows) @ ~self.is_chosen == 0) & (counts != 1)
        rows, beside = self.rows[own], self.at + self.is_complex
        self.couplings = sparse.csr_array(rows[:, self.at].T)
        if self.is_complex.any():
            self.couplings -= 1j * sparse.csr_array(rows[:, beside].multiply(self.is_complex).T)
        sizes = np.nan_to_num(np.fmax.reduce(np.abs(self._table), axis=1), nan=1.0)
        allowance = _ROUNDING * (sizes @ abs(self.couplings) + np.abs(self.limits[own]))
        self.room = self.limits[own] + allowance

    def levels(self, choice: Array) -> Array:
        """(entries, count), filled up with NaN. A wide entry has those near this choice."""
        table, wide = self._table.copy(), self.is_wide
        if wide.any():
            lower, upper = np.ceil(self.lower[wide, None]), np.floor(self.upper[wide, None])
            near = np.clip(np.round(choice[wide, None].real), lower, upper) + _STEPS
            table[wide, : _STEPS.size] = np.where((near >= lower) & (near <= upper), near, np.nan)
        return table

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self._table[~self.is_wide]).all(axis=1).any())

    def slacks(self, choices: Array) -> Array:
        """Of the couplings. A choice is *admissible* if none is negative."""
        return self.room - (choices @ self.couplings).real

    def read(self, points: Array) -> Array:
        found = points[..., self.at]
        if not self.is_complex.any():
            return found
        return found + 1j * points[..., self.at + self.is_complex] * self.is_complex

    def written(self, choices: Array, point: Array) -> Array:
        """The point, once with each of these choices."""
        points = np.tile(point, (len(choices), 1))
        points[:, self.at] = choices.real
        points[:, self.at[self.is_complex] + 1] = choices[:, self.is_complex].imag
        return points


def _levels(listed: Array | None, is_integer: bool, lower: float, upper: float) -> Array | None:
    """Those that the bounds allow, or None if they are too many to list."""
    lower, upper = lower - _ROUNDING * abs(lower), upper + _ROUNDING * abs(upper)
    if listed is None:
        is_wide = not upper - lower <= _MOST_LEVELS
        return None if is_wide else np.arange(np.ceil(lower), np.floor(upper) + 1) + 0.0
    is_kept = (listed.real >= lower) & (listed.real <= upper)
    return listed[is_kept & ((listed == np.round(listed)) | (not is_integer))]


def _integers(model: Model) -> set[int]:
    layout = model.layout
    found = (
        layout.coordinates(variable, np.flatnonzero(whole_entries(variable, kind).ravel(order="F")))
        for variable in layout.variables
        for kind in ("boolean", "integer")
    )
    return {k for own in found for k in own[:, 0].tolist()}


def _listed_levels(model: Model) -> dict[int, Array]:
    """By an entry's first coordinate, the levels that all its finite sets share."""
    found, is_complex = dict[int, Array](), model.layout.is_complex
    for constraint in model.stated.constraints:
        if isinstance(constraint, cp.FiniteSet):
            levels = np.unique(model.tree.data.of(constraint.args[1]).value)
            for k, scale, offset in _multiples(model, constraint.args[0], is_complex):
                own = (levels - offset) / scale
                own = own if is_complex[k] else own.real[np.abs(own.imag) <= _ROUNDING * abs(own)]
                found[k] = own[np.isin(own, found.get(k, own))]
    return found


def _multiples(
    model: Model, node: cp.Expression, is_complex: Array
) -> Iterator[tuple[int, complex, complex]]:
    """Each of the node's entries as scale · (an entry of a variable) + offset."""
    refusal = FormError(
        f"Cannot read FiniteSet({describe(node)}, …): each of its entries must depend linearly on "
        "one entry of a variable. Give them a variable of their own, and set the two equal."
    )
    if not model.tree.is_affine(node):
        raise refusal
    matrix = sparse.csr_array(model.linear.matrix(node).value)
    offsets, rows = matrix[:, [-1]].toarray()[:, 0], sparse.lil_array(matrix[:, :-1])
    for at, scales, offset in zip(rows.rows, rows.data, offsets, strict=True):
        pairs = len(at) == 2 and at[1] == at[0] + 1 and scales[1] == 1j * scales[0]
        if not (at and (pairs if is_complex[at[0]] else len(at) == 1)):
            raise refusal
        yield at[0], scales[0], offset


def _linear_constraints(model: Model) -> tuple[sparse.csr_array, Array]:
    """An equality counts in both directions, and in both its parts."""
    blocks = [sparse.csr_array((0, model.layout.size + 1))]
    for small, large, is_equality in filter(None, map(sides, model.constraints)):
        if model.tree.is_affine(difference := small - large):
            matrix = sparse.csr_array(model.linear.matrix(difference).value)
            parts = [matrix.real, *[matrix.imag] * (is_equality and difference.is_complex())]
            blocks += parts + [-part for part in parts if is_equality]
    whole = sparse.vstack(blocks, format="csr")
    rows = whole[:, :-1]
    rows.eliminate_zeros()
    return rows, -whole[:, [-1]].toarray()[:, 0]


def _bounds(rows: sparse.csr_array, limits: Array) -> tuple[Array, Array]:
    """From rows of one entry each."""
    lower, upper = np.full((2, rows.shape[1]), [[-np.inf], [np.inf]])
    ends, rises = limits / rows.data, rows.data > 0
    np.minimum.at(upper, rows.indices[rises], ends[rises])
    np.maximum.at(lower, rows.indices[~rises], ends[~rises])
    return lower, upper
