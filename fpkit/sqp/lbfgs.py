"""Limited-memory BFGS for a batch, in a form that takes many gradients at once."""

from collections.abc import Callable

import numpy as np

from fpkit.linalg import Array

Map = Callable[[Array], Array]

#: Powell's damping keeps sᵀ y at this share of sᵀ B s or above.
_LEAST_CURVATURE = 0.2


class LimitedMemory:
    """The compact form of L-BFGS (Nocedal and Wright, section 7.2), for a function to maximise.

    `moves` S and `changes` Y, the gradient before a move less the one after, have the shape
    (batch, pairs, size). With R the upper triangle of S Yᵀ, D its diagonal, and H₀ the
    preconditioner times the initial `scaling`, the estimate of the inverse Hessian is

        (I − Sᵀ R⁻ᵀ Y) H₀ (I − Yᵀ R⁻¹ S) + Sᵀ R⁻ᵀ D R⁻¹ S.

    R⁻¹ is kept as `inverse`, and loses its oldest pair with that pair's row and column.
    """

    def __init__(self, batch: int, size: int, length: int) -> None:
        self.moves, self.changes = np.zeros((2, batch, length, size))
        self.inverse, self.products = np.zeros((batch, length, length)), np.zeros((batch, length))
        self.scaling, self.count = np.ones(batch), 0

    def keep(self, members: Array) -> None:
        for name in ("moves", "changes", "inverse", "products", "scaling"):
            setattr(self, name, getattr(self, name)[members])

    def forget(self, members: Array) -> None:
        self.inverse[members], self.scaling[members] = 0, 1

    def update(self, move: Array, change: Array, expected: Array, precondition: Map) -> None:
        """Add a pair. A change far below the `expected` one, B s, is mixed with that."""
        product, planned = np.vecdot(move, change), np.vecdot(move, expected)
        if (flat := product < _LEAST_CURVATURE * planned).any():
            share = (1 - _LEAST_CURVATURE) * planned / (planned - product)
            share = np.where(flat, share, 1.0)[:, None]
            change = share * change + (1 - share) * expected
            product = np.vecdot(move, change)
        scaling = product / np.vecdot(change, precondition(change))
        usable = (product > 0) & (scaling > 0) & (scaling < np.inf)
        if not usable.all():
            move, change = move * usable[:, None], np.where(usable[:, None], change, 0)
            product, scaling = np.where(usable, product, 0), np.where(usable, scaling, self.scaling)

        slot, self.count = self.count % self.products.shape[1], self.count + 1
        self.moves[:, slot], self.changes[:, slot], self.products[:, slot] = move, change, product
        self.inverse[:, slot] = self.inverse[:, :, slot] = 0
        moves, _, inverse, _ = self._filled()
        reciprocal = usable / np.where(usable, product, 1)
        inverse[:, :, slot] = -reciprocal[:, None] * np.matvec(inverse, np.matvec(moves, change))
        inverse[:, slot, slot], self.scaling = reciprocal, scaling

    def apply(self, gradients: Array, precondition: Map) -> Array:
        """The estimate of the inverse Hessian times gradients of shape (count, batch, size)."""
        if not self.count:
            return precondition(gradients)
        moves, changes, inverse, products = self._filled()
        rows = gradients.swapaxes(0, 1)
        shares = rows @ moves.mT @ inverse.mT
        first = precondition((rows - shares @ changes).swapaxes(0, 1)).swapaxes(0, 1)
        first = first * self.scaling[:, None, None]
        back = (shares * products[:, None] - first @ changes.mT) @ inverse
        return (first + back @ moves).swapaxes(0, 1)

    def _filled(self) -> tuple[Array, Array, Array, Array]:
        """Views of S, Y, R⁻¹ and D, without the slots that no pair has reached yet."""
        used = slice(self.count)
        inverse = self.inverse[:, used, used]
        return self.moves[:, used], self.changes[:, used], inverse, self.products[:, used]
