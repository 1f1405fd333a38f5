"""The concave quadratic that the transforms leave, and how terms' bounds add up to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fpkit.linalg import Array, adjoint, inner, inner_gram, precision
from fpkit.program.sums.curvature import Curvature, is_thin
from fpkit.program.sums.links import Links
from fpkit.program.sums.terms import Fractions, Source, TermStack
from fpkit.threads import each
from fpkit.transforms.nonhomogeneous import ceilings


@dataclass(frozen=True, eq=False)
class Quadratic:
    """q(x + Δ) = q(x) + 2 half_gradient · Δ − Σ tr(Δ_bᴴ L_b Δ_b), around x = `point`.

    In the paper's symbols `half_gradient` is Λ − L W. `closer` gives curvatures that bound
    nothing, but are nearer to the objective's own at high SNR.
    """

    point: Array
    half_gradient: Array
    curvatures: list[Curvature]
    closer: Callable[[], list[Curvature]]

    def ceilings(self, rule: str) -> Array:
        """For each coordinate, a λ with L ⪯ λ I for the curvature that acts on it."""
        found = np.zeros(self.point.size)
        by_order: dict[int, list[tuple[Curvature, Array]]] = {}
        grams = each(Curvature.smaller_gram, self.curvatures)
        for piece, gram in zip(self.curvatures, grams, strict=True):
            by_order.setdefault(len(gram), []).append((piece, gram))
        for order, members in by_order.items():
            stack = np.array([gram for _, gram in members])
            for (piece, _), ceiling in zip(
                members, ceilings(stack, rule) if order else (), strict=False
            ):
                found[piece.block.index] = ceiling
        return found

    def preconditioner(self, shift: Array, stiff: bool) -> Callable[[Array], Array]:
        """g ↦ (2 L + diag(shift))⁻¹ g, with the shift averaged along each row of a block."""
        pieces = self.closer() if stiff else self.curvatures

        def invert(piece: Curvature) -> Callable[[Array], Array]:
            by_row = piece.block.grid(shift)[:: 1 + piece.block.is_complex]
            return piece.shifted_inverse(by_row.sum(axis=1) / (2 * by_row.shape[1]))

        inverses = list(zip(pieces, each(invert, pieces), strict=True))
        curved = sum(p.block.rows * p.block.columns * (1 + p.block.is_complex) for p in pieces)

        def apply(gradient: Array) -> Array:
            def solve(pair: tuple[Curvature, Callable[[Array], Array]]) -> None:
                piece, inverse = pair
                piece.block.write(move, inverse(piece.block.read(gradient)) / 2)

            move = np.empty(gradient.size) if curved == gradient.size else gradient / shift
            each(solve, inverses)
            return move

        return apply


class FamilyBound(NamedTuple):
    """A family's `TermBounds`, weighted. `own * amplitudes` is the root for its signal alone."""

    half_gradient: Array
    root: Array
    own: Array
    amplitudes: Array | float


def gather(
    stack: TermStack,
    point: Array,
    fractions: Fractions,
    bounds: list[FamilyBound],
    linear: Array | None,
) -> Quadratic:
    """Carry the terms' bounds back through the links."""
    half_gradient = np.zeros(point.size)
    half_gradients = [stack.narrowed(bound.half_gradient) for bound in bounds]
    filters = [stack.narrowed(adjoint(bound.root)) for bound in bounds]
    strengths = [inner(bound.root, bound.root) for bound in bounds] if stack.is_large else None

    def at_source(number: int) -> "_PullBack":
        source = stack.sources[number]
        back = _PullBack(source, fractions.ill_conditioned)
        for links, received in zip(source.links, fractions.received[number], strict=True):
            family = links.family
            if links.is_whole:
                back.add_whole(links, filters[family], strengths[family] if strengths else None)
            elif received.own_only:
                back.add_serving(links, received.columns, half_gradients[family], filters[family])
            else:
                back.add_detailed(links, received.columns, half_gradients[family], filters[family])
        source.block.write(half_gradient, back.finish(fractions.blocks[number]))
        return back

    backs = each(at_source, range(len(stack.sources)))
    if linear is not None:
        half_gradient += linear / 2
    curvatures = [piece for back in backs for piece in back.curvatures]

    def closer() -> list[Curvature]:
        return [
            piece for back in backs for piece in back.closer([b.own * b.amplitudes for b in bounds])
        ]

    return Quadratic(point, half_gradient, curvatures, closer)


def _gram(stacks: list[Array]) -> Array:
    """Fᴴ F of all the rows. Joining the stacks saves calls, and pays while they fit the cache."""
    if len(stacks) > 1 and sum(stack.nbytes for stack in stacks) < 2**21:
        stacks = [np.concatenate(stacks)]
    return sum(map(inner_gram, stacks[1:]), inner_gram(stacks[0]))


class _PullBack:
    """The half gradient with respect to one block X, and its curvatures L = Fᴴ F.

    A link with channel H adds the rows Vᴴ H to F, where V is the root of its term's bound.
    """

    def __init__(self, source: Source, ill_conditioned: bool) -> None:
        self.source, self.block, self.ill_conditioned = source, source.block, ill_conditioned
        self.transposed: Array | float = 0.0  # the half gradient, as (columns, rows)
        self.shared: list[Array] = []  # rows that act on every column alike
        self.serving: list[tuple[Links, Array]] = []  # these act alike in the bound too
        self.separate: list[tuple[Links, Array]] = []
        self.curvatures: list[Curvature] = []

    def add_whole(self, links: Links, filters: Array, strengths: Array | None) -> None:
        own, channels = links.of_terms(filters), links.channels
        if (
            strengths is not None and not self.ill_conditioned
        ):  # users that have faded add only rounding
            shares = links.of_terms(strengths) * links.energies
            kept = shares > precision(own) * shares.mean()
            if np.count_nonzero(kept) < 0.8 * kept.size:
                own, channels = own[kept], channels[kept]
        self.shared.append(self._rows(own @ channels))

    def add_serving(self, links: Links, signals: Any, half_gradient: Array, filters: Array) -> None:
        """Links whose own signals alone were received: Λ now, and − L X with the others."""
        assert links.own_columns is not None and links.signal is not None
        own, (count, streams) = links.of_terms(filters), links.own_columns.shape
        self.serving.append((links, own @ links.channels))
        pulls = half_gradient[links.signal.terms, :, links.signal.slots].reshape(count, streams, -1)
        pulls = pulls + (adjoint(own) @ (own @ signals)).mT
        linear = np.zeros((self.block.columns, self.block.rows), pulls.dtype)
        linear[links.own_columns] = (pulls.conj() @ links.channels).conj()
        self.transposed += linear

    def add_detailed(
        self, links: Links, received: Any, half_gradient: Array, filters: Array
    ) -> None:
        if links.is_curved:
            own = links.of_terms(filters)
            self.separate.append((links, own @ links.channels))
        if links.interferes:
            residual = adjoint(own) @ (own @ received * links.costs)
        else:
            residual = np.zeros(received.shape, np.result_type(half_gradient, received))
        if signal := links.signal:
            columns = half_gradient[signal.terms, :, signal.slots]
            if signal.scales is not None:
                columns = columns * signal.scales.conj()
            if signal.repeats:
                np.add.at(residual.mT, (signal.links, signal.columns), columns)
            else:
                residual[signal.links, :, signal.columns] += columns
        self.transposed += residual.reshape(-1, self.block.columns).T @ links.conjugate_rows

    def finish(self, matrix: Array) -> Array:
        shared = self.shared + [self._rows(rows) for _, rows in self.serving]
        half_gradient, known = self.transposed, None
        count = sum(map(len, shared)) + sum(f.shape[0] * f.shape[1] for _, f in self.separate)
        if shared and (self.ill_conditioned or is_thin(count, self.block.rows)):
            half_gradient = half_gradient - sum((rows @ matrix).T @ rows.conj() for rows in shared)
        elif shared:
            known, shared = _gram(shared), []
            half_gradient = half_gradient - matrix.T @ known.T
        for part, first in self.source.classes if count or known is not None else ():
            rows = [
                self._rows(f)
                if links.is_evenly_curved
                else self._scaled(f, links.curvature_weights[:, first])
                for links, f in self.separate
            ]
            self.curvatures.append(
                Curvature(self.block, part, shared + rows, self.ill_conditioned, known)
            )
        return np.transpose(half_gradient)

    def closer(self, half_gradients: list[Array]) -> list[Curvature]:
        """A rate's bound is as stiff in its own signal as in its interference, and the rate is not.

        In the signal its curvature is about Y Yᴴ, smaller by the SINR. That takes a curvature for
        each user's columns, which is worth its cost when the SINR is high.
        """
        if not self.curvatures:
            return self.curvatures
        shared, known, stacks = self.shared, None, self.serving + self.separate
        if shared and self.curvatures[0].known is not None:
            shared, known = [], _gram(shared)
        own = [
            adjoint(links.of_terms(half_gradients[links.family])) @ links.channels
            for links, _ in stacks
        ]
        pieces = []
        for part, first in self.source.users:
            rows = []
            for (links, filtered), direct in zip(stacks, own, strict=True):
                weights = links.weights[:, 0, first]
                rows.append(self._scaled(filtered, weights))
                if (signal := links.curvature_weights[:, first] - weights).any():
                    rows.append(self._scaled(direct[signal > 0], signal[signal > 0]))
            pieces.append(Curvature(self.block, part, shared + rows, self.ill_conditioned, known))
        return pieces

    def _scaled(self, rows: Array, weights: Array) -> Array:
        return self._rows(rows * np.sqrt(weights)[:, None, None])

    def _rows(self, rows: Array) -> Array:
        """Stacks of rows as one matrix F; for a real block, a real F with the same ‖F x‖."""
        rows = rows.reshape(-1, rows.shape[-1])
        if self.block.is_complex or rows.dtype.kind != "c":
            return rows
        return np.concatenate([rows.real, rows.imag])
