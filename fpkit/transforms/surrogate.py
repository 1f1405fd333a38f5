"""The concave quadratic that the transforms leave, and how terms' bounds add up to it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpkit.linalg import Array, adjoint, inner_gram
from fpkit.model.network import Links, Network, Reception, Source
from fpkit.threads import each
from fpkit.transforms.curvature import Curvature, is_thin
from fpkit.transforms.nonhomogeneous import CURVATURES


@dataclass(frozen=True, eq=False)
class Quadratic:
    """q(x + Δ) = q(x) + 2 slope · Δ − Σ tr(Δ_bᴴ L_b Δ_b), around x = `point`.

    In the paper's symbols the slope is Λ − L W. It is half the gradient.
    """

    point: Array
    slope: Array
    curvatures: list[Curvature]

    def ceilings(self, rule: str) -> Array:
        """For each coordinate, a λ with L ⪯ λ I for the curvature that acts on it."""
        ceilings = np.zeros(self.point.size)
        found = each(lambda piece: CURVATURES[rule](piece.smaller_gram), self.curvatures)
        for piece, ceiling in zip(self.curvatures, found, strict=True):
            ceilings[piece.block.index] = ceiling
        return ceilings

    def preconditioner(self, shift: Array | float, floor: float) -> Callable[[Array], Array]:
        """Δ ↦ (L + shift)⁻¹ Δ, with the shift averaged along each row of a block."""
        shifts = np.broadcast_to(shift, self.point.shape)

        def invert(piece: Curvature) -> Callable[[Array], Array]:
            by_row = piece.block.grid(shifts)[:: 1 + piece.block.is_complex]
            return piece.shifted_inverse(by_row.sum(axis=1) / by_row.shape[1], floor)

        inverses = list(zip(self.curvatures, each(invert, self.curvatures), strict=True))

        def apply(direction: Array) -> Array:
            def solve(pair: tuple[Curvature, Callable[[Array], Array]]) -> None:
                piece, inverse = pair
                piece.block.write(result, inverse(piece.block.read(direction)))

            result = np.zeros_like(direction)
            each(solve, inverses)
            return result

        return apply


def gather(
    network: Network,
    point: Array,
    reception: Reception,
    slopes: list[Array],
    roots: list[Array],
    linear: Array | None,
) -> Quadratic:
    """Carry the terms' bounds back through the links. `slopes` and `roots` include the weights."""
    slope = np.zeros(point.size)
    filters = [adjoint(root) for root in roots]

    def at_source(pair: tuple[Source, list[Array | None]]) -> list[Curvature]:
        source, received = pair
        block = source.block
        total, curvatures = _at_source(
            source, block.read(point), received, slopes, filters, reception.delicate
        )
        block.write(slope, total)
        return curvatures

    pieces = each(at_source, list(zip(network.sources, reception.received, strict=True)))
    if linear is not None:
        slope += linear / 2
    return Quadratic(point, slope, [piece for group in pieces for piece in group])


def _at_source(
    source: Source,
    matrix: Array,
    receptions: list[Array | None],
    slopes: list[Array],
    filters: list[Array],
    delicate: bool,
) -> tuple[Array, list[Curvature]]:
    """The slope with respect to one block X, and its curvatures."""
    block = source.block
    transposed: Array | float = 0.0
    shared, separate = [], []
    for links, received in zip(source.links, receptions, strict=True):
        if links.weights is None or links.bends is not None:
            own = links.of_terms(filters[links.family])
            if links.weights is None:
                shared.append(_real_if(block.is_complex, own @ links.channels))
                continue
            separate.append((own @ links.channels, links.bends))
        assert received is not None
        residual = _residual(links, received, slopes[links.family], filters[links.family])
        transposed = transposed + residual.reshape(-1, block.columns).T @ links.conjugate_rows
    known = None
    count = sum(map(len, shared)) + sum(rows.shape[0] * rows.shape[1] for rows, _ in separate)
    if shared and (delicate or is_thin(count, block.rows)):
        transposed = transposed - sum((rows @ matrix).T @ rows.conj() for rows in shared)
    elif shared:
        known = sum(map(inner_gram, shared[1:]), inner_gram(shared[0]))
        transposed, shared = transposed - matrix.T @ known.T, []
    curvatures = []
    for part, first in source.classes if count else ():
        rows = [
            _real_if(block.is_complex, filtered * np.sqrt(bends[:, first, None, None]))
            for filtered, bends in separate
        ]
        rows = shared + rows or [np.zeros((0, block.rows))]
        curvatures.append(Curvature(part, rows, delicate, known))
    return np.transpose(transposed), curvatures


def _residual(links: Links, received: Array, slope: Array, filters: Array) -> Array:
    """The slope with respect to what each link receives: its signal's, less its interference's."""
    if links.interferes:
        own = links.of_terms(filters)
        residual = -adjoint(own) @ (own @ received * links.weights)
    else:
        residual = np.zeros(received.shape, slope.dtype)
    if signal := links.signal:
        columns = slope[signal.terms, :, signal.slots]
        if signal.scales is not None:
            columns = columns * signal.scales.conj()
        np.add.at(residual, (signal.links, slice(None), signal.columns), columns)
    return residual


def _real_if(is_complex: bool, rows: Array) -> Array:
    """Stacks of rows as one matrix F; for a real block, a real F with the same ‖F x‖."""
    rows = rows.reshape(-1, rows.shape[-1])
    return rows if is_complex or rows.dtype.kind != "c" else np.concatenate([rows.real, rows.imag])
