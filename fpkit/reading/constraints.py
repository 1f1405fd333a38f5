"""Recognise the constraints that have a cheap projection, and assemble them into a `Region`."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.atoms.pnorm import Pnorm

from fpkit.caching import cached
from fpkit.expressions.data import Recipe
from fpkit.expressions.jacobians import numbered, reduced_entries
from fpkit.expressions.linear import Linear, Summand
from fpkit.expressions.nodes import sides
from fpkit.expressions.tree import CONSTANT
from fpkit.linalg import EPS, Array, compact
from fpkit.reading import manifolds
from fpkit.reading.scalars import Unmatched, divided_weight, squared_entries
from fpkit.sets.balls import Balls
from fpkit.sets.base import FeasibleSet
from fpkit.sets.box import Box
from fpkit.sets.budgets import Budgets
from fpkit.sets.loads import Loads
from fpkit.sets.region import Region


@dataclass(frozen=True, eq=False)
class SetConstraint:
    """Constraints Σ weights · x^degree ≤ limits, or = limits; `owners` gives each summand's row."""

    degree: int
    coordinates: Array
    owners: Array
    weights: Array
    limits: Array
    equality: bool
    is_norm: bool  # whether both sides are the squares of those that were written

    @cached
    def sizes(self) -> Array:
        """The number of summands in each row."""
        return np.bincount(self.owners, minlength=self.limits.size)

    @property
    def is_real(self) -> bool:
        return not (np.iscomplexobj(self.weights) or np.iscomplexobj(self.limits))


def difference(linear: Linear, constraint: cp.Constraint) -> tuple[list[Summand], int, bool]:
    """small − large as two sums, with the constraint's size and whether it is an equality."""
    if (found := sides(constraint)) is None:
        raise Unmatched
    small, large, equality = found
    shape = np.broadcast_shapes(small.shape, large.shape)
    owners = np.arange(int(np.prod(shape)))
    sums = [
        linear.whole(side, sign)._replace(
            entries=np.broadcast_to(numbered(side.shape), shape).ravel(order="F"), owners=owners
        )
        for side, sign in ((small, 1), (large, -1))
    ]
    return sums, owners.size, equality


def read_rows(linear: Linear, constraint: cp.Constraint) -> Recipe | None:
    """A recipe for the constraint's `SetConstraint` or a record of `manifolds`, or None."""
    if (parts := sides(constraint)) and (shape := manifolds.read_shape(linear, *parts)):
        return shape
    try:
        sums, size, equality = difference(linear, constraint)
    except Unmatched:
        return None
    data = linear.data
    constants, moving = [data.apply(np.zeros, size)], []
    for summand in (part for root in sums for part in linear.summands(root, CONSTANT)):
        if linear.tree.is_constant(summand.node):
            constants.append(linear.constant_part(summand, size))
        else:
            moving.append(summand)
    limits = data.apply(np.negative, data.total(constants))
    for form in FORMS if moving else ():
        try:
            degree, pieces, bound = form(linear, moving, limits)
        except Unmatched:
            continue
        flat = [item for piece in pieces for item in piece]
        return data.defer(_rows, degree, equality, form is _norm, bound, *flat)
    return None


#: Coordinates of shape (entries, width), the row that owns each entry, and the entries' weights.
_Piece = tuple[Array, Array, Recipe]
_Form = tuple[int, list[_Piece], Recipe]


def _linear(linear: Linear, moving: list[Summand], limits: Recipe) -> _Form:
    """Weighted sums of real entries."""
    if not all(isinstance(part.node, cp.Variable) and part.node.is_real() for part in moving):
        raise Unmatched
    layout = linear.layout
    return 1, [(layout.coordinates(p.node, p.entries), p.owners, p.weight) for p in moving], limits


def _squares(linear: Linear, moving: list[Summand], limits: Recipe) -> _Form:
    """sum_squares(x) and square(abs(x))."""
    pieces = []
    for summand in moving:
        if (squared := squared_entries(linear.tree, summand.node)) is None:
            raise Unmatched
        pieces += _squared(linear, summand, *squared, divided_weight(linear, summand))
    return 2, pieces, limits


def _norm(linear: Linear, moving: list[Summand], limits: Recipe) -> _Form:
    """norm(x) and abs(x), one to a row: w ‖x‖ ≤ r is w |w| ‖x‖² ≤ r |r|."""
    summand, node = moving[0], moving[0].node
    if len(moving) > 1 or np.unique(summand.owners).size < summand.owners.size:
        raise Unmatched
    if type(node) is cp.abs or (type(node) is cp.norm1 and node.args[0].size == node.size):
        groups = numbered((node.size, 1))
    elif isinstance(node, Pnorm) and node.p == 2:
        groups = reduced_entries(node)
    else:
        raise Unmatched
    weight, limits = (linear.data.apply(_signed_square, x) for x in (summand.weight, limits))
    return 2, _squared(linear, summand, node.args[0], groups, weight), limits


FORMS: tuple[Callable[[Linear, list[Summand], Recipe], _Form], ...] = (_linear, _squares, _norm)


def _squared(
    linear: Linear, summand: Summand, base: cp.Expression, groups: Array, weight: Recipe
) -> list[_Piece]:
    """The coordinates behind Σ |base[groups]|², if each entry is a multiple of one variable's."""
    entries = groups[summand.entries]
    inner = list(linear.summands(linear.part(base, entries.ravel()), CONSTANT))
    taken = np.concatenate([part.owners for part in inner] or [np.zeros(1, int)])
    if (
        any(not isinstance(part.node, cp.Variable) for part in inner)
        or np.bincount(taken).max() > 1
    ):
        raise Unmatched
    pieces = []
    for part in inner:
        parents = part.owners // entries.shape[1]
        weights = linear.data.defer(_square_weights, weight, parents, part.weight)
        coordinates = linear.layout.coordinates(part.node, part.entries)
        pieces.append((coordinates, summand.owners[parents], weights))
    return pieces


def _signed_square(values: Array) -> Array:
    return values * np.abs(values)


def _square_weights(outer: Array, parents: Array, inner: Array) -> Array:
    return (outer if outer.ndim == 0 else outer[parents]) * np.abs(inner) ** 2


def _rows(
    degree: int, equality: bool, is_norm: bool, limits: Array, *pieces: Array
) -> SetConstraint:
    columns = zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True)
    coordinates, owners, weights = (
        np.concatenate(parts)
        for parts in zip(
            *(
                (
                    at.ravel(),
                    by.repeat(at.shape[1]),
                    np.broadcast_to(w, by.shape).repeat(at.shape[1]),
                )
                for at, by, w in columns
            ),
            strict=True,
        )
    )
    if not weights.all():
        coordinates, owners, weights = (x[weights != 0] for x in (coordinates, owners, weights))
    if (owners[1:] < owners[:-1]).any():
        order = np.argsort(owners, kind="stable")
        coordinates, owners, weights = coordinates[order], owners[order], weights[order]
    return SetConstraint(degree, coordinates, owners, weights, limits, equality, is_norm)


def assemble(size: int, *candidates: object) -> Region:
    """The region of as many constraints as fit together. The others stay constraints.

    A coordinate belongs to one set at most. Bounds claim theirs first, though a linear budget may
    share them, then orthonormal columns, then equalities, and then the rest in the order written.
    """
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    records, covered = dict(enumerate(candidates)), set[int]()
    coupled: dict[int, SetConstraint] = {}
    sums = {k: record for k, record in records.items() if isinstance(record, SetConstraint)}
    for position, record in sorted(sums.items(), key=lambda pair: pair[1].degree):
        if record.is_real and record.sizes.all():
            if (record.sizes == 1).all() and _tighten(record, lower, upper):
                covered.add(position)
            else:
                coupled[position] = record
    boxed = np.isfinite(lower) | np.isfinite(upper)
    taken = boxed.copy()
    sets: list[FeasibleSet] = [*manifolds.frames(records, taken, covered)]
    taken &= ~boxed

    families: dict[tuple[type, bool], list[SetConstraint]] = {}
    for position, record in sorted(coupled.items(), key=lambda p: (not p[1].equality, p[0])):
        if (kind := _kind(record, lower, boxed)) and _claim(taken, record.coordinates):
            covered.add(position)
            families.setdefault((kind, record.equality), []).append(record)
    for (kind, equality), members in families.items():
        at, sizes, limits, weights = (
            np.concatenate([getattr(record, name) for record in members])
            for name in ("coordinates", "sizes", "limits", "weights")
        )
        box = Box(compact(at), lower[at], upper[at])
        if kind is Budgets:
            sets.append(Budgets(box, sizes, weights, limits, equality))
        elif kind is Loads:
            sets.append(Loads(box, sizes, limits / weights[np.cumsum(sizes) - sizes], equality))
        else:
            balls = Balls(box.index, sizes, limits / weights[np.cumsum(sizes) - sizes], equality)
            sets.append(manifolds.narrowed(balls, records, covered) if equality else balls)
    if (at := np.flatnonzero(boxed & ~taken)).size:
        sets.append(Box(compact(at), lower[at], upper[at]))
    return Region(size, sets, covered, is_live=_live(list(coupled.values()), size))


def _live(records: list[SetConstraint], size: int) -> Array | None:
    """All coordinates but those in squares that must add up to nothing; None if there are none."""
    is_zero = np.zeros(size, bool)
    for record in records:
        if record.degree == 2 and not record.limits.all() and (record.weights > 0).all():
            is_zero[record.coordinates[record.limits[record.owners] == 0]] = True
    return ~is_zero if is_zero.any() else None


def _kind(record: SetConstraint, lower: Array, boxed: Array) -> type | None:
    """The class of set that the rows are, if they are one.

    Budgets have positive prices, for coordinates that are bounded below. A ball weights its squares
    alike, and its coordinates have no bounds, or are all nonnegative.
    """
    at, weights = record.coordinates, record.weights
    if record.degree == 1:
        return Budgets if (weights > 0).all() and np.isfinite(lower[at]).all() else None
    first = weights[np.cumsum(record.sizes) - record.sizes]
    is_round = (np.abs(weights - first.repeat(record.sizes)) <= 8 * EPS * np.abs(weights)).all()
    if not (is_round and (record.equality or (first > 0).all())):
        return None
    return Balls if not boxed[at].any() else Loads if (lower[at] >= 0).all() else None


def _claim(taken: Array, coordinates: Array) -> bool:
    """Mark the coordinates as taken, unless one is so already or is listed twice."""
    if taken[coordinates].any() or np.bincount(coordinates).max() > 1:
        return False
    taken[coordinates] = True
    return True


def _tighten(rows: SetConstraint, lower: Array, upper: Array) -> bool:
    """Fold rows of one coordinate each into the bounds, if they describe intervals."""
    at, limits = rows.coordinates, rows.limits / rows.weights
    if rows.degree == 2:
        limits = np.sign(limits) * np.sqrt(np.abs(limits))
        if not (lower[at] >= 0).all():  # or else a square rises with its base
            if rows.equality or (rows.weights < 0).any():
                return False
            np.maximum.at(lower, at, -limits)
    above, below = rows.equality | (rows.weights > 0), rows.equality | (rows.weights < 0)
    np.minimum.at(upper, at[above], limits[above])
    np.maximum.at(lower, at[below], limits[below] + 0.0)
    return True
