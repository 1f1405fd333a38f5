"""Coordinates of the point, viewed as a matrix."""

from dataclasses import dataclass

import numpy as np

from fpkit.linalg import Array, Index, compact


@dataclass(frozen=True, eq=False)
class Block:
    """Coordinates of the point that form a matrix, whose columns share their channels."""

    index: Index
    rows: int
    columns: int
    is_complex: bool

    def read(self, point: Array) -> Array:
        part = point[self.index]
        return (part.view(complex) if self.is_complex else part).reshape(self.columns, -1).T

    def write(self, point: Array, matrix: Array) -> None:
        if self.is_complex and isinstance(self.index, slice):
            self.read(point)[...] = matrix
        elif self.is_complex:
            point[self.index] = np.ascontiguousarray(matrix.T, complex).ravel().view(float)
        else:
            point[self.index] = matrix.real.T.ravel()

    def part(self, columns: Array) -> "Block":
        """The block of some of the columns."""
        index = np.r_[self.index].reshape(self.columns, -1)[columns].ravel()
        return Block(compact(index), self.rows, columns.size, self.is_complex)

    def grid(self, values: Array) -> Array:
        """One value for each coordinate, arranged as (rows · width, columns)."""
        return values[self.index].reshape(self.columns, -1).T
