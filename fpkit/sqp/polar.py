"""Polar coordinates for complex entries, beside positions.

A position turns the phase of a channel, and a good beamformer turns with it. So the good points lie
on a helix, which a straight move leaves within a fraction of a wavelength. In the entries' moduli
and phases it is all but a line.
"""

import numpy as np

from fpkit.linalg import Array, Index

#: An entry below this share of its unit has no phase to speak of, and moves in straight lines.
_LEAST_MODULUS = 1e-4


class Polar:
    """A move d takes an entry w to w (1 + Re s) exp(j Im s), with s = d / w.

    To first order that is w + d. `at` has the coordinates of the entries' real parts.
    """

    def __init__(self, points: Array, at: Array, units: Array) -> None:
        self.at, self.entries = at, _entries(points, at)
        least = _LEAST_MODULUS * np.broadcast_to(units, points.shape)[:, at]
        self.turns = np.abs(self.entries) > least

    def moved(self, points: Array, moves: Array, members: Index) -> Array:
        """The points of these members, with the entries where the moves take them."""
        shares = _entries(moves, self.at) / (here := self.entries[members])
        return self._with(points, here * (1 + shares.real) * np.exp(1j * shares.imag), members)

    def move_to(self, moves: Array, intended: Array | None) -> Array:
        """From straight moves. Of those that differ by whole turns, the nearest to `intended`."""
        ratios = 1 + _entries(moves, self.at) / self.entries
        wanted = 0 if intended is None else (_entries(intended, self.at) / self.entries).imag
        angles = wanted + np.angle(ratios * np.exp(-1j * wanted))
        return self._with(moves, self.entries * (np.abs(ratios) - 1 + 1j * angles))

    def pulled_back(self, gradients: Array, points: Array, members: Index) -> Array:
        """Gradients at other points of these members, as those in the move."""
        here, there = self.entries[members], _entries(points, self.at)
        parts = _entries(gradients, self.at) * np.sign(there).conj()  # outward + j sideways
        parts = parts.real + 1j * parts.imag * np.abs(there / here)
        return self._with(gradients, np.sign(here) * parts, members)

    def radial(self, moves: Array) -> Array:
        """Without their turns."""
        return self._with(moves, self.entries * (_entries(moves, self.at) / self.entries).real)

    def _with(self, vectors: Array, entries: Array, members: Index = slice(None)) -> Array:
        entries = np.where(self.turns[members], entries, _entries(vectors, self.at))
        found = vectors.copy()
        found[:, self.at], found[:, self.at + 1] = entries.real, entries.imag
        return found


def _entries(vectors: Array, at: Array) -> Array:
    return vectors[:, at] + 1j * vectors[:, at + 1]
