"""Stacks of channels from one block of the point into the terms of one family."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fpkit.caching import cached
from fpkit.linalg import Array, single


class Signal(NamedTuple):
    """Column `slots[k]` of term `terms[k]`'s numerator is `scales[k]` times a received column."""

    links: Array
    columns: Array
    terms: Array
    slots: Array
    scales: Array | None  # (k, 1); None for ones
    repeats: bool  # whether a received column is used twice


@dataclass(frozen=True, eq=False)
class Links:
    """E channels from one block X into terms of one family. Link e receives H_e X + offset.

    Its columns enter the denominator of term `terms[e]` with `weights[e]`, in which a term's own
    signal has weight zero. If the stack `is_whole` all weights are one, and only X Xᴴ matters.
    """

    family: int
    channels: Array  # (E, m, n)
    terms: Array  # (E,)
    weights: Array  # (E, 1, c)
    curvature_weights: Array  # (E, c): each column's weight in the curvature
    is_whole: bool = False
    offsets: Array | None = None  # (E, m, c)
    signal: Signal | None = None

    @cached
    def interferes(self) -> bool:
        return bool(self.weights.any())

    @cached
    def is_curved(self) -> bool:
        return bool(self.curvature_weights.any())

    @cached
    def is_evenly_curved(self) -> bool:
        return bool((self.curvature_weights == 1).all())

    @cached
    def amplitudes(self) -> Array:
        return np.sqrt(self.weights)

    @cached
    def costs(self) -> Array:
        return -self.weights

    @cached
    def own_columns(self) -> Array | None:
        """Of shape (E, d), if each link's signal is d columns and its interference all the others.

        No column may be the signal of two links. That is how a station serves its own users.
        """
        signal, count = self.signal, len(self.channels)
        if signal is None or signal.scales is not None or self.offsets is not None:
            return None
        streams = signal.links.size // count
        serves = (
            np.array_equal(signal.links, np.arange(count).repeat(streams))
            and np.bincount(signal.columns).max() == 1
            and self.is_evenly_curved
            and not self.weights[signal.links, 0, signal.columns].any()
        )
        return signal.columns.reshape(count, streams) if serves else None

    @cached
    def dtype(self) -> np.dtype:
        scales = self.signal.scales if self.signal else None
        return np.result_type(*(x for x in (self.channels, self.offsets, scales) if x is not None))

    @cached
    def energies(self) -> Array:
        """‖H_e‖² for each link."""
        flat = self.channels.reshape(len(self.channels), -1)
        return np.vecdot(flat, flat).real

    @cached
    def rows(self) -> Array:
        return self.channels.reshape(-1, self.channels.shape[-1])

    @cached
    def conjugate_rows(self) -> Array:
        return self.rows.conj()

    @cached
    def layers(self) -> Array:
        """For each link, how many earlier ones lead to the same term. Links are sorted by term."""
        return np.arange(self.terms.size) - np.searchsorted(self.terms, self.terms)

    @cached
    def runs(self) -> list[tuple[slice, slice]] | None:
        """(terms, links) as a few pairs of slices, if the links lead to distinct terms."""
        cuts = [0, *(np.flatnonzero(np.diff(self.terms) != 1) + 1).tolist(), self.terms.size]
        if len(cuts) > 8:
            return None
        return [
            (slice(self.terms[a], self.terms[a] + b - a), slice(a, b)) for a, b in pairwise(cuts)
        ]

    def receive(self, block: Array) -> Array:
        received = (self.rows @ block).reshape(*self.channels.shape[:2], -1)
        return received if self.offsets is None else received + self.offsets

    def single(self, factors: Array) -> "Links":
        """These links times `factors`, in single precision."""
        channels = np.empty(self.channels.shape, single(self.channels[:0]).dtype)
        return replace(
            self,
            channels=np.multiply(self.channels, factors, out=channels, casting="same_kind"),
            offsets=None if self.offsets is None else single(self.offsets * factors),
            weights=single(self.weights),
            curvature_weights=single(self.curvature_weights),
        )

    def of_terms(self, values: Array) -> Array:
        """For each link, the value of its term."""
        return values[self.runs[0][0] if self.runs and len(self.runs) == 1 else self.terms]

    def add_to_terms(self, totals: Array, values: Array) -> None:
        if self.runs is None:
            np.add.at(totals, self.terms, values)
        for terms, links in self.runs or ():
            totals[terms] += values[links]
