"""Recognise orthonormal columns, symmetry, and bounds on the distance from a reference."""

from collections import defaultdict
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from fpkit.atoms import Gram, matrix_shape
from fpkit.expressions.data import Recipe
from fpkit.expressions.jacobians import is_selection, numbered, sources
from fpkit.expressions.linear import Linear
from fpkit.linalg import Array
from fpkit.reductions.products import factor_of
from fpkit.sets.arcs import Arcs
from fpkit.sets.balls import Balls
from fpkit.sets.orthonormal import Orthonormal


class Frame(NamedTuple):
    """Xᴴ X = target, where X has these coordinates, of shape (rows, columns, width)."""

    coordinates: Array
    target: Array
    sign: int  # −1 if the target stands on the left
    conjugated: bool  # whether the constraint speaks of the conjugate of X


class Mirror(NamedTuple):
    """X = Xᵀ."""

    coordinates: Array


class Nearby(NamedTuple):
    """|x − centres| ≤ distances for complex entries, whose real parts have these coordinates."""

    coordinates: Array
    centres: Array
    distances: Array


def read_shape(
    linear: Linear, small: cp.Expression, large: cp.Expression, equality: bool
) -> Recipe | None:
    """A recipe for a `Frame`, a `Mirror` or a `Nearby`, if the constraint is one."""
    data, is_constant = linear.data, linear.tree.is_constant
    if not equality:
        return _nearby(linear, small, large) if is_constant(large) else None
    for gram, target, sign in ((small, large, 1), (large, small, -1)):
        if type(gram) is Gram and gram.size > 1 and is_constant(target):
            base, transposed, conjugated = factor_of(gram.args[0])
            if (found := _coordinates(linear, base)) is None:
                return None
            found = found if transposed else found.swapaxes(0, 1)
            return data.defer(Frame, found, data.of(target), sign, not conjugated)
    left, right = _coordinates(linear, small), _coordinates(linear, large)
    if left is not None and right is not None and np.array_equal(left, right.swapaxes(0, 1)):
        return data.defer(Mirror, left)
    return None


def _coordinates(linear: Linear, node: cp.Expression) -> Array | None:
    """Those behind a matrix of distinct entries of one variable."""
    if node.ndim > 2:
        return None
    entries = numbered(matrix_shape(node))
    while not isinstance(node, cp.Variable):
        if len(node.args) != 1 or not is_selection(node):
            return None
        if (entries := sources(node)[entries]).min() < 0:
            return None
        node = node.args[0]
    if np.unique(entries).size < entries.size:
        return None
    return linear.layout.coordinates(node, entries.ravel()).reshape(*entries.shape, -1)


def _nearby(linear: Linear, distance: cp.Expression, limit: cp.Expression) -> Recipe | None:
    data, is_constant = linear.data, linear.tree.is_constant
    is_largest = type(distance) in (cp.norm_inf, cp.max) and distance.size == limit.size == 1
    if is_largest and type(distance) is cp.max:
        distance, is_largest = distance.args[0], False
    if not (is_largest or type(distance) is cp.abs) or limit.size not in (1, distance.size):
        return None
    shifted = distance.args[0]
    if type(shifted) is not AddExpression or len(shifted.args) != 2:
        return None
    moving, shift = sorted(shifted.args, key=is_constant)
    scaled = linear.scalar_multiple(moving)
    moving, factor = scaled[:2] if scaled else (moving, data.one)
    found = (
        _coordinates(linear, moving) if is_constant(shift) and moving.size == shifted.size else None
    )
    if found is None or found.shape[-1] == 1:
        return None

    def record(offsets: Array, scale: Array, distances: Array) -> Nearby:
        centres, radii = (
            np.broadcast_to(x if x.size > 1 else x.item(), shifted.shape).ravel()
            for x in (-offsets / scale, distances / abs(scale))
        )
        return Nearby(found[..., 0].ravel(), centres, radii)

    return data.defer(record, data.of(shift), factor, data.of(limit))


def frames(candidates: dict[int, object], taken: Array, covered: set[int]) -> list[Orthonormal]:
    """The sets of those frames whose coordinates are not `taken`. Both arguments are updated."""
    stacks = defaultdict(list)
    for position, frame in candidates.items():
        if not isinstance(frame, Frame) or taken[frame.coordinates].any():
            continue
        (rows, columns, _), energy = frame.coordinates.shape, frame.target.flat[0].real
        if (
            rows < columns
            or energy <= 0
            or not np.array_equal(frame.target, energy * np.eye(columns))
        ):
            continue
        turns = frame.coordinates, frame.coordinates.swapaxes(0, 1)
        mirrors = {
            other
            for other, mirror in candidates.items()
            if isinstance(mirror, Mirror)
            and any(np.array_equal(mirror.coordinates, x) for x in turns)
        }
        taken[frame.coordinates] = True
        covered |= {position, *mirrors}
        stacks[frame.coordinates.shape, float(energy), bool(mirrors)].append(frame.coordinates)
    return [Orthonormal(np.array(stack), *key[1:]) for key, stack in stacks.items()]


def narrowed(circles: Balls, candidates: dict[int, object], covered: set[int]) -> Balls | Arcs:
    """Circles as arcs, if any has a bound on its distance from a reference."""
    pairs = np.r_[circles.index].reshape(-1, 2) if (circles.segments.sizes == 2).all() else None
    if pairs is None or (np.diff(pairs) != 1).any() or not (circles.budgets > 0).all():
        return circles
    radii, places = np.sqrt(circles.budgets), {at: k for k, at in enumerate(pairs[:, 0].tolist())}
    centres, reach = np.ones(radii.size, complex), np.full(radii.size, np.pi)
    for position, near in candidates.items():
        if not isinstance(near, Nearby) or not all(
            at in places for at in near.coordinates.tolist()
        ):
            continue
        own = np.array([places[at] for at in near.coordinates.tolist()])
        if near.centres.all() and (near.distances >= 0).all() and (reach[own] == np.pi).all():
            lengths = np.abs(near.centres)
            # The squared chord is (r − ρ)² + 4 r ρ sin²(reach / 2).
            slack = (near.distances**2 - (radii[own] - lengths) ** 2) / (4 * radii[own] * lengths)
            sines = np.sqrt(np.clip(slack, 0, 1))
            centres[own] = near.centres / lengths
            reach[own] = np.where(slack < -1e-15, -1, 2 * np.arcsin(sines))
            covered.add(position)
    return circles if (reach == np.pi).all() else Arcs(circles.index, radii, centres, reach)
