"""The exact maximiser of a quadratic surrogate over power balls."""

from typing import NamedTuple

import numpy as np

from fpkit.linalg import Array, adjoint, energy, precision
from fpkit.program.sums.block import Block
from fpkit.program.sums.curvature import Curvature
from fpkit.program.sums.quadratic_bound import Quadratic
from fpkit.program.sums.terms import TermStack
from fpkit.sets.balls import Balls
from fpkit.sets.region import Region
from fpkit.steps.projected import FAR
from fpkit.threads import each

_FREE, _UNFIT = -1, -2


class _Modes(NamedTuple):
    """One curvature L, and the linear coefficient Λ of its columns, in L's eigenbasis."""

    block: Block
    values: Array  # (k,), with a last zero for `outside` if there is one
    vectors: Array
    inside: Array  # vectorsᴴ Λ
    outside: Array | None  # the part of Λ that the vectors do not span
    energies: Array  # (k, columns)
    is_singular: bool


class ExactStep:
    """X = (L + η I)⁻¹ Λ, where η is the least multiplier that meets the ball's budget.

    One eigendecomposition of L turns the search for η into a scalar equation.
    """

    name = "exact"

    def __init__(self, region: Region, stack: TermStack) -> None:
        self.region, self.budgets = region, np.zeros(0)
        balls = np.full(region.size, _FREE)
        for part in region.sets:
            if isinstance(part, Balls) and not part.tight:
                self.budgets = part.budgets
                balls[part.index] = part.segments.spread(np.arange(part.budgets.size))
            else:
                balls[part.index] = _UNFIT
        self.fits, flat = True, np.ones(region.size, bool)
        #: For each block with a curvature, its columns by ball.
        self.shares: dict[Block, list[tuple[int, slice | Array]]] = {}
        for source in stack.sources:
            if any(links.is_curved for links in source.links):
                for block, _ in source.classes:
                    flat[block.index] = False
                    self._share(block, block.grid(balls))
        self.flat = np.flatnonzero(flat)
        self.flat_balls = balls[self.flat]

    def _share(self, block: Block, balls: Array) -> None:
        first = balls[0]
        self.fits = self.fits and first.min() > _UNFIT and bool((balls == first).all())
        if first.min() == first.max():
            self.shares[block] = [(int(first[0]), slice(None))]
        else:
            self.shares[block] = [(int(b), np.flatnonzero(first == b)) for b in np.unique(first)]

    def maximise(self, quadratic: Quadratic) -> Array:
        modes = each(lambda curvature: _modes(curvature, quadratic), quadratic.curvatures)
        spectra: dict[int, list[tuple[Array, Array]]] = {}
        for mode in modes:
            for ball, columns in self.shares[mode.block]:
                spectra.setdefault(ball, []).append((mode.values, mode.energies[:, columns].sum(1)))
        pulls = quadratic.half_gradient[self.flat]
        for ball in np.unique(self.flat_balls[pulls != 0]).tolist() if self.flat.size else ():
            pull = np.array([energy(pulls[self.flat_balls == ball])])
            spectra.setdefault(ball, []).append((np.zeros(1), pull))
        multipliers = np.zeros(self.budgets.size + 2)  # the last two serve _UNFIT and _FREE
        for ball, parts in spectra.items():
            values, energies = (
                parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
            )
            if ball >= 0:
                multipliers[ball] = _multiplier(values, energies, float(self.budgets[ball]))
            elif unbounded := energies[values == 0].sum():  # the surrogate rises for ever
                multipliers[ball] = unbounded**0.5 / (FAR * energy(quadratic.point) ** 0.5 or 1.0)
        point = quadratic.point.copy()
        each(lambda mode: self._solve(mode, multipliers, point), modes)
        if self.flat.size:
            shifts = multipliers[self.flat_balls]
            moves = np.divide(pulls, shifts, out=np.zeros_like(pulls), where=shifts > 0)
            in_use = (self.flat_balls >= 0) & np.isin(self.flat_balls, list(spectra))
            point[self.flat] = np.where(in_use, 0.0, point[self.flat]) + moves
        return self.region.project(point)

    def _solve(self, mode: _Modes, multipliers: Array, point: Array) -> None:
        shares = self.shares[mode.block]
        shifts = multipliers[shares[0][0]] if len(shares) == 1 else np.empty(mode.block.columns)
        for ball, columns in shares if len(shares) > 1 else ():
            shifts[columns] = multipliers[ball]
        divisors = mode.values[:, None] + shifts
        if mode.is_singular:
            divisors[divisors == 0] = np.inf
        if mode.outside is None:
            solution = mode.vectors @ (mode.inside / divisors)
        else:
            solution = mode.vectors @ (mode.inside / divisors[:-1]) + mode.outside / divisors[-1]
        mode.block.write(point, solution)


def _modes(curvature: Curvature, quadratic: Quadratic) -> _Modes:
    block, (values, vectors) = curvature.block, curvature.spectrum
    half_gradient, here = block.read(quadratic.half_gradient), block.read(quadratic.point)
    rotate, listed = adjoint(vectors), values.tolist() or [0.0]
    noise = block.rows**0.5 * precision(values)
    least = max(listed) * (noise**2 if curvature.is_thin else noise)
    null = values <= least
    if singular := min(listed) <= least:
        values = np.where(null, 0.0, values)
    along = rotate @ half_gradient
    inside = along + values[:, None] * (rotate @ here)
    energies, outside = (inside.conj() * inside).real, None
    if len(values) < block.rows:
        outside = half_gradient - vectors @ along
        values, null, singular = np.append(values, 0.0), np.append(null, True), True
        energies = np.vstack([energies, np.vecdot(outside.T, outside.T).real])
    if singular:  # along a null direction, a coefficient at the level of rounding is zero
        kept = ~null | (energies.sum(axis=1) > (100 * noise) ** 2 * energies.sum())
        energies, inside = energies * kept[:, None], inside * kept[: len(inside), None]
        outside = None if outside is None else outside * kept[-1]
    return _Modes(block, values, vectors, inside, outside, energies, singular)


def _multiplier(values: Array, energies: Array, budget: float) -> float:
    """The least η ≥ 0 with Σ energies / (values + η)² ≤ budget.

    Newton's method on the reciprocal square root of the sum, which is concave and almost linear
    in η, climbs to the root from below in a few steps (Moré and Sorensen).
    """
    if budget == 0:
        return np.inf
    modes = [
        (v, (e / budget) ** 0.5)
        for v, e in zip(values.tolist(), energies.tolist(), strict=True)
        if e
    ]
    multiplier = max([0.0, *(share - value for value, share in modes)])
    for _ in range(100):
        used = fall = 0.0
        for value, share in modes:
            part = (share / (value + multiplier)) ** 2
            used, fall = used + part, fall + part / (value + multiplier)
        if used <= 1 + 1e-14:
            break
        multiplier += used * (used**0.5 - 1) / fall
    return multiplier
