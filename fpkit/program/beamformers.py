"""The curvature of a program's weighted bound in a beamformer, and its inverse.

Where variables X enter a product H X, the bound has the curvature L = Hᴴ Ω H in each column, and Ω
gathers the weighted terms' V Vᴴ. Such variables are a *beamformer block*. Elsewhere the curvature
is diagonal.
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from fpkit import tuning
from fpkit.linalg import SMALL, Array, Index, adjoint, compact, solved
from fpkit.program.evaluation import Evaluation, Gradients
from fpkit.program.operands import Feed, Gather
from fpkit.program.operations import Product
from fpkit.program.program import COMPLEX, Program
from fpkit.program.ratios import Ratios
from fpkit.program.sums.terms import Kind


@dataclass(frozen=True, eq=False)
class BeamformerBlock:
    """G products of H, (R, n), with X, (n, c), whose columns share `classes` curvatures: 1 or c."""

    stage: int
    index: Index
    shape: tuple[int, int, int]  # G, c, n
    rows: int
    classes: int
    is_complex: bool
    #: (stage, operand) of terms with several rows, and the map from their V Vᴴ to Ω off its
    #: diagonal.
    couplings: dict[tuple[int, int], Gather]

    @property
    def cost(self) -> int:
        """The multiplications that inverting its curvature takes."""
        count, _, length = self.shape
        order = min(length, self.rows)
        return count * order**2 * (self.classes * order + max(length, self.rows))

    def read(self, point: Array) -> Array:
        part = point[..., self.index]
        entries = np.ascontiguousarray(part).view(complex) if self.is_complex else part
        return entries.reshape(*point.shape[:-1], *self.shape)

    def write(self, point: Array, columns: Array) -> None:
        entries = columns.reshape(*columns.shape[:-3], -1)
        point[..., self.index] = (
            np.ascontiguousarray(entries, complex).view(float) if self.is_complex else entries.real
        )

    def by_entry(self, values: Array) -> Array:
        """Of numbers for the coordinates, those of the entries' real parts."""
        return values[..., self.index][..., :: 1 + self.is_complex].reshape(-1, *self.shape)

    def weights(self, here: Evaluation, gradients: Gradients, diagonal: Array) -> Array:
        """Ω, of shape (batch, G, classes, R, R), or (…, R, 1) if it is diagonal."""
        count, columns, _ = self.shape
        diagonal = diagonal.reshape(-1, count, columns, self.rows)
        diagonal = diagonal if self.classes > 1 else diagonal.mean(axis=2, keepdims=True)
        if not self.couplings:
            return diagonal[..., None]
        weights = diagonal[..., None] * np.eye(self.rows)
        for (number, position), gather in self.couplings.items():
            operation = here.program.stages[number].operation
            if number in gradients.stages and isinstance(operation, Ratios):
                gradient = gradients.stages[number].reshape(-1, *here.program.stages[number].shape)
                blocks = operation.blocks(here.memos[number], gradient, own=not position)
                weights = weights + gather(blocks.reshape(len(blocks), -1)).reshape(weights.shape)
        return weights


def blocks_in(program: Program, shared: bool = False) -> list[BeamformerBlock]:
    """The largest that do not overlap. If `shared`, all columns of one have the same curvature."""
    products = [(k, s) for k, s in program.stages.items() if type(s.operation) is Product]
    taken, found = np.zeros(program.size, bool), []
    for number, stage in sorted(products, key=lambda pair: -prod(pair[1].shape)):
        selected = stage.operands[1].selected
        if selected is None or selected[0] > COMPLEX or (selected[2] != 1).any():
            continue
        (count, columns, length), rows = stage.operands[1].shape, stage.shape[-1]
        at, order = program.coordinates(*selected[:2]).ravel(), min(length, rows)
        if length == 1 or order > 1000 or taken[at].any() or np.bincount(at).max() > 1:
            continue
        taken[at] = True
        cost = count * columns * order**2 * (rows if length <= rows else order)
        classes = 1 if shared or cost > tuning.BY_COLUMN_WORK else columns
        couplings = (
            _couplings(program, number, classes)
            if count * classes * rows**2 <= tuning.FULL_WEIGHTS
            else {}
        )
        shape = count, columns, length
        found.append(
            BeamformerBlock(
                number, compact(at), shape, rows, classes, selected[0] == COMPLEX, couplings
            )
        )
    return found


def _couplings(program: Program, product: int, classes: int) -> dict[tuple[int, int], Gather]:
    found = {}
    for number, stage in program.stages.items():
        if isinstance(stage.operation, Ratios) and 1 < stage.operands[0].shape[-1] <= SMALL:
            for position, operand in enumerate(stage.operands):
                for feed in operand.feeds if position or stage.operation.kind is Kind.RATE else ():
                    if feed.stage == product and not feed.conjugated:
                        shape = program.stages[product].shape
                        found[number, position] = _coupling(feed, operand.shape, shape, classes)
    return {key: gather for key, gather in found.items() if gather.rows.size}


def _coupling(feed: Feed, terms: tuple[int, ...], product: tuple[int, ...], classes: int) -> Gather:
    """The linear map from the terms' V Vᴴ, (T, m, m), to Ω off its diagonal, (G, classes, R, R).

    The feed takes entries of the products, (G, c, R), to a terms' operand, (T, ·, m). If it takes
    rows r and s of one column to antennas i and j of one column of term t, with the factors α and
    β, then Ω[r, s] gets conj(α) β (V Vᴴ)[t, i, j]. Columns that share a curvature are averaged.
    """
    gather, (count, columns, rows) = feed.gather, product
    term_count, term_columns, m = terms
    heard, antenna = np.divmod(gather.rows, m)  # the column of a term, and the row in it
    sent, row = np.divmod(gather.columns, rows)  # the column of a product, and the row in it
    one, other = _pairs_alike(sent * term_count * term_columns + heard, most=m)
    off_diagonal = row[one] != row[other]
    one, other = one[off_diagonal], other[off_diagonal]

    owner = sent[one] if classes > 1 else sent[one] // columns
    targets = (owner * rows + row[one]) * rows + row[other]
    sources = (heard[one] // term_columns * m + antenna[one]) * m + antenna[other]
    values = gather.values[one].conj() * gather.values[other] * (classes / columns)
    return Gather(targets, sources, values, (count * classes * rows**2, term_count * m * m))


def _pairs_alike(keys: Array, most: int) -> tuple[Array, Array]:
    """The ordered pairs of positions with equal keys, of which there are at most `most` alike."""
    order = np.argsort(keys, kind="stable")
    one, other = np.hstack([[order[:-lag], order[lag:]] for lag in range(1, most)])
    alike = keys[one] == keys[other]
    return np.append(one[alike], other[alike]), np.append(other[alike], one[alike])


def weighted_rows(weights: Array, channels: Array) -> Array:
    """Ω H, for a full or a diagonal Ω."""
    return weights * channels if weights.shape[-1] == 1 else weights @ channels


@dataclass(frozen=True, eq=False)
class BlockInverse:
    """(L + D)⁻¹ for a block, between the factors `damping`.

    With fewer rows than antennas that is D⁻¹ − D⁻¹ Hᴴ K H D⁻¹ by Woodbury's identity, and `core` is
    the small matrix K. Otherwise it is the inverse itself.
    """

    core: Array  # transposed
    damping: Array | None
    channels: Array | None = None  # H D⁻¹
    shift: Array | None = None

    def __call__(self, columns: Array) -> Array:
        columns = columns if self.damping is None else columns * self.damping
        inner = columns if self.channels is None else columns @ self.channels.mT
        if self.core.shape[2] == 1:
            moves = inner @ self.core[:, :, 0]
        else:
            moves = (inner[..., None, :] @ self.core)[..., 0, :]
        if self.channels is not None:
            moves = columns / self.shift - moves @ self.channels.conj()
        return moves if self.damping is None else moves * self.damping

    def take(self, members: Array) -> "BlockInverse":
        parts = self.core, self.damping, self.channels, self.shift
        core, *rest = (None if part is None else part[members] for part in parts)
        assert core is not None
        return BlockInverse(core, *rest)


def block_inverse(weights: Array, channels: Array, shifts: Array, own: Array) -> BlockInverse:
    """`shifts` is D and `own` the diagonal of L, both of shape (batch, G, c, n)."""
    shifts = np.maximum(shifts, 1e-13 * own.sum(axis=-1, keepdims=True))
    shift, damping = shifts.min(axis=2, keepdims=True), None
    if (shifts > 2 * shift).any():  # columns that are shifted more are damped entry by entry
        damping = np.sqrt((own + shift) / (own + shifts))
    rows, length = channels.shape[-2:]
    if length <= rows:
        matrix = adjoint(channels)[:, :, None] @ weighted_rows(weights, channels[:, :, None])
        return BlockInverse(
            solved(matrix + shift[..., None] * np.eye(length), np.eye(length)).mT, damping
        )
    scaled = channels / shift
    system = np.eye(rows) + weighted_rows(weights, (scaled @ adjoint(channels))[:, :, None])
    full = weights * np.eye(rows) if weights.shape[-1] == 1 else weights
    return BlockInverse(solved(system, full).mT, damping, scaled, shift)
