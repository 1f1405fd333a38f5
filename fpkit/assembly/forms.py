"""Values that are not known yet, as linear combinations of the entries that stages will compute."""

from collections.abc import Sequence

import numpy as np

from fpkit.linalg import Array


class Form:
    """Entry i is constant[i] + Σₖ factors[k, i] · (the entry at addresses[k, i]).

    Entries are in column-major order. An odd address stands for the conjugate of the even one below
    it. `depth` counts the stages that must come before, and a form `moves` with the variables.
    """

    __slots__ = ("addresses", "constant", "depth", "factors", "is_nonneg", "is_real", "moves")

    def __init__(
        self,
        addresses: Array,
        factors: Array,
        constant: Array | None,
        depth: int,
        moves: bool,
        is_real: bool,
    ) -> None:
        self.addresses, self.factors, self.constant = addresses, factors, constant
        self.depth, self.moves, self.is_real = depth, moves, is_real
        self.is_nonneg: bool | None = None  # once the builder has looked

    @classmethod
    def known(cls, value: Array) -> "Form":
        flat = value.ravel(order="F")
        nothing = np.empty((0, flat.size), int)
        return cls(nothing, nothing, flat, 0, False, flat.dtype.kind != "c")

    @classmethod
    def at(cls, addresses: Array, depth: int, moves: bool, is_real: bool) -> "Form":
        return cls(addresses[None], np.ones((1, addresses.size)), None, depth, moves, is_real)

    @property
    def size(self) -> int:
        return self.addresses.shape[1]

    @property
    def is_known(self) -> bool:
        return not len(self.addresses)

    def take(self, entries: Array) -> "Form":
        """These entries, in the order in which the array lists them."""
        entries = entries.ravel()
        constant = None if self.constant is None else self.constant[entries]
        return self._with(self.addresses.take(entries, 1), self.factors.take(entries, 1), constant)

    def times(self, weights: Array | float) -> "Form":
        """Entry by entry, for a scalar or one weight for each."""
        constant = None if self.constant is None else self.constant * weights
        form = self._with(self.addresses, self.factors * weights, constant)
        form.is_real = self.is_real and not np.iscomplexobj(weights)
        return form

    def summed(self, count: int) -> "Form":
        """The sums of each `count` consecutive entries."""
        size = self.size // count
        addresses, factors = (
            x.reshape(len(x), size, count).mT.reshape(len(x) * count, size)
            for x in (self.addresses, self.factors)
        )
        constant = None if self.constant is None else self.constant.reshape(size, count).sum(axis=1)
        return self._with(addresses, factors, constant)

    def conjugate(self) -> "Form":
        if self.is_real:
            return self
        constant = None if self.constant is None else self.constant.conj()
        return self._with(self.addresses ^ 1, self.factors.conj(), constant)

    def real(self) -> "Form":
        if self.is_real:
            return self
        form = total([self, self.conjugate()]).times(0.5)
        form.is_real = True
        return form

    def keys(self, count: int) -> list[bytes]:
        """For each `count` consecutive entries, bytes that are equal if the entries are."""
        parts = [] if self.is_known else [self.addresses.T, self.factors.T + 0j]
        parts += [] if self.constant is None else [self.constant + 0j]
        vectors = self.size // count
        rows = [np.ascontiguousarray(part).reshape(vectors, -1).view(np.uint8) for part in parts]
        data = (rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)).tobytes()
        width = len(data) // vectors
        return [data[start : start + width] for start in range(0, len(data), width)]

    def _with(self, addresses: Array, factors: Array, constant: Array | None) -> "Form":
        return Form(addresses, factors, constant, self.depth, self.moves, self.is_real)


def total(forms: Sequence[Form]) -> Form:
    """The sum of forms of one size."""
    constants = [form.constant for form in forms if form.constant is not None]
    return _combined(
        forms,
        np.concatenate([form.addresses for form in forms]),
        np.concatenate([form.factors for form in forms]),
        sum(constants[1:], constants[0]) if constants else None,
    )


def joined(forms: Sequence[Form]) -> Form:
    """Their entries, one form after the other."""
    if len(forms) == 1:
        return forms[0]
    layers = max(len(form.addresses) for form in forms)

    def padded(array: Array) -> Array:
        lacking = layers - len(array)
        return (
            np.concatenate([array, np.zeros((lacking, array.shape[1]), int)]) if lacking else array
        )

    constant = None
    if any(form.constant is not None for form in forms):
        constant = np.concatenate(
            [np.zeros(form.size) if form.constant is None else form.constant for form in forms]
        )
    return _combined(
        forms,
        np.concatenate([padded(form.addresses) for form in forms], axis=1),
        np.concatenate([padded(form.factors) for form in forms], axis=1),
        constant,
    )


def _combined(
    forms: Sequence[Form], addresses: Array, factors: Array, constant: Array | None
) -> Form:
    depth, moves, is_real = 0, False, True
    for form in forms:
        depth = max(depth, form.depth)
        moves = moves or form.moves
        is_real = is_real and form.is_real
    return Form(addresses, factors, constant, depth, moves, is_real)
