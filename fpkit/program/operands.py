"""How a stage of a program gets its operands: as sparse linear maps of earlier stages' entries.

All that only moves, scales or adds entries is folded into these maps, and so costs one indexing
operation or one sparse product, however many terms there are.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
import scipy.sparse as sparse

from fpkit.caching import cached
from fpkit.linalg import Array, Matrix, compact


class Gather:
    """x ↦ M x along the last axis, for the matrix with these entries."""

    def __init__(self, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.values, self.shape = rows, columns, values, shape
        self.matrix: Matrix | None = None
        if rows.size <= shape[0] and np.bincount(rows, minlength=1).max() <= 1:
            index, factors = np.zeros(shape[0], int), np.zeros(shape[0], values.dtype)
            index[rows], factors[rows] = columns, values
            self.index, self.factors = compact(index), None if (factors == 1).all() else factors
        elif prod(shape) <= 1024 + 6 * rows.size:
            self.matrix = np.zeros(shape[::-1], values.dtype)
            self.matrix[columns, rows] = values
        else:
            self.matrix = sparse.csr_array((values, (rows, columns)), shape)

    def __call__(self, x: Array) -> Array:
        if self.matrix is None:
            taken = x[..., self.index] if isinstance(self.index, slice) else x.take(self.index, -1)
            return taken if self.factors is None else taken * self.factors
        flat = x.reshape(-1, x.shape[-1])
        product = (
            flat @ self.matrix if type(self.matrix) is np.ndarray else (self.matrix @ flat.T).T
        )
        return product.reshape(*x.shape[:-1], -1)

    @cached
    def adjoint(self) -> "Gather":
        return Gather(self.columns, self.rows, self.values.conj(), self.shape[::-1])

    @cached
    def squared_adjoint(self) -> "Gather":
        return Gather(self.columns, self.rows, np.abs(self.values) ** 2, self.shape[::-1])

    @cached
    def absolute(self) -> "Gather":
        return Gather(self.rows, self.columns, np.abs(self.values), self.shape)


class Identity(Gather):
    """x ↦ x, without the index arrays that would be as long as a whole point."""

    def __init__(self) -> None:
        self.matrix, self.factors, self.index = None, None, slice(None)
        self.adjoint = self.squared_adjoint = self.absolute = self


@dataclass(frozen=True, eq=False)
class Feed:
    """What one stage, or its conjugate, adds to an operand."""

    stage: int
    gather: Gather
    conjugated: bool


@dataclass(frozen=True, eq=False)
class Operand:
    """A constant plus feeds. It `moves` if any of them depends on the point."""

    shape: tuple[int, ...]
    feeds: list[Feed]
    constant: Array | None  # (1, size)
    is_real: bool
    moves: bool

    @classmethod
    def whole(cls, stage: int, size: int) -> "Operand":
        """All entries of a real stage that moves."""
        return cls((size,), [Feed(stage, Identity(), False)], None, is_real=True, moves=True)

    def value(self, stages: list[Array]) -> Array:
        """Of shape (batch, *shape), from the stages' values of shape (batch, size)."""
        total = self.constant
        for feed in self.feeds:
            source = stages[feed.stage]
            part = feed.gather(source.conj() if feed.conjugated else source)
            total = part if total is None else total + part
        assert total is not None
        return (total.real if self.is_real else total).reshape(-1, *self.shape)

    def fixed_part(self, stages: list[Array], moving: list[bool]) -> Array:
        """The part of the value that does not depend on the point."""
        constant = np.zeros((1, prod(self.shape))) if self.constant is None else self.constant
        feeds = [feed for feed in self.feeds if not moving[feed.stage]]
        return replace(self, feeds=feeds, constant=constant).value(stages)

    def magnitude(self, stages: list[Array]) -> Array:
        """The value as it would be if no summand cancelled another."""
        parts = [feed.gather.absolute(np.abs(stages[feed.stage])) for feed in self.feeds]
        return sum(parts, np.zeros(1) if self.constant is None else np.abs(self.constant))

    @property
    def selected(self) -> tuple[int, Array, Array] | None:
        """(stage, entries, factors) if each entry is a multiple of one entry of a single stage."""
        if len(self.feeds) != 1 or self.constant is not None or self.feeds[0].conjugated:
            return None
        gather = self.feeds[0].gather
        if gather.matrix is not None or gather.rows.size < gather.shape[0]:
            return None
        order = np.argsort(gather.rows)
        entries, factors = (x[order].reshape(self.shape) for x in (gather.columns, gather.values))
        return self.feeds[0].stage, entries, factors
