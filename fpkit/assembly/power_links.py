"""Scalar ratios as the links of power control."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse

from fpkit.assembly.stacking import checked_weight
from fpkit.expressions.linear import Linear
from fpkit.linalg import EPS, Array, Matrix
from fpkit.program.sums.power import PowerSum
from fpkit.program.sums.terms import Kind
from fpkit.reading.terms import PowerTerms

#: A coupling is kept dense if more than one in so many of its entries are nonzero.
_DENSE = 8


def power_stage(
    linear: Linear, terms: list[PowerTerms], constant: float, prices: Array
) -> PowerSum | None:
    """The terms as a fused stage, or None if their numbers are not those of power control."""
    terms, size = sorted(terms, key=lambda part: part.kind is not Kind.RATE), linear.layout.size
    above = sparse.csr_array(_rows(linear, terms, "numerator"), copy=True)
    above.eliminate_zeros()
    below, counts = _rows(linear, terms, "denominator"), np.diff(above.indptr)
    if above.dtype.kind == "c" or below.dtype.kind == "c" or counts.max() > 1:
        return None

    def each(value: Callable[[PowerTerms], Array | bool]) -> Array:
        return np.concatenate([np.broadcast_to(value(part), part.entries.shape) for part in terms])

    weights = each(lambda part: checked_weight(part.weight.value, part.numerator))
    coupling, noise = below[:, :size], below[:, [size]].sum(axis=1)
    own_gains, senders = above.sum(axis=1), np.zeros(counts.size, int)
    gains, senders[counts == 1] = each(lambda part: part.gain.value) * own_gains, above.indices
    if senders.max() < size and coupling.min() < 0:
        coupling = _without_residue(coupling, senders, own_gains)
    if senders.max() == size or gains.min() < 0 or coupling.min() < 0 or noise.min() <= 0:
        return None
    if not isinstance(coupling, np.ndarray) and _DENSE * coupling.nnz > size * noise.size:
        coupling = coupling.toarray()
    is_rate = each(lambda part: part.kind is Kind.RATE)
    return PowerSum(is_rate, weights, gains, senders, noise, coupling, constant, prices)


def _without_residue(coupling: Matrix, senders: Array, gains: Array) -> Matrix:
    """A total less the signal may leave the signal a coefficient just below zero. That is zero."""
    coupling, rows = sparse.lil_array(coupling), np.arange(senders.size)
    own = coupling[rows, senders].toarray().ravel()
    residue = np.abs(own) <= 8 * EPS * np.abs(gains)
    coupling[rows[residue], senders[residue]] = 0
    return coupling.tocsr()


def _rows(linear: Linear, terms: list[PowerTerms], side: str) -> Matrix:
    parts = []
    for part in terms:
        node = getattr(part, side)
        matrix, entries = linear.matrix(node).value, part.entries * (node.size > 1)
        parts.append(matrix if np.array_equal(entries, np.arange(node.size)) else matrix[entries])
    return parts[0] if len(parts) == 1 else sparse.vstack([*map(sparse.csr_array, parts)], "csr")
