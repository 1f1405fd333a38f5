"""The bounds on a downlink's terms as least squares, for a batch of points.

After both transforms a rate is a constant less ‖T − F X‖²: F holds the channels behind the user's
receive filter, and T what it wants to hear. A cap or a budget is such a term with T = 0. So all
bounds together are the rows of one regression for each transmitter, and each row is in a group.

The quadratic transform's bound on one SINR is *tight*: it is linear in the user's own signal, where
that on a rate is as curved as in the interference, and so moves little at a high SINR.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fpkit.linalg import Array, Definite, adjoint, modulus_squared, solved
from fpkit.transforms.lagrangian_dual import receivers

#: Zero-forcing gives this many times the SINR that is needed, and is regularised by the second.
_SURPLUS, _RIDGE = 1.001, 1e-14


class Regression(NamedTuple):
    """When X moves by Δ, a row f with the residuals r adds weight · (2 Re⟨r, f Δ⟩ − ‖f Δ‖²).

    The square leaves out column c of the row `tight[s, c]`. Axes: batch, transmitters s, and then:
    """

    rows: Array  # (rows, antennas)
    residuals: Array  # (rows, columns)
    weights: Array  # (rows,)
    groups: Array  # (rows,), without a batch axis
    tight: Array  # (columns,), without a batch axis; −1 where there is none
    values: Array  # of the groups at X: (batch, groups)
    sizes: Array  # likewise, as they would be if nothing cancelled


@dataclass(frozen=True, eq=False)
class Downlink:
    """T users' terms and some squares, in groups. Arrays of data have a batch axis first.

    Transmitters, antennas, columns and streams are filled up with zeros to one size. Group 0 is
    maximised, together with the least of the groups `in_minimum`. The others must be nonnegative.
    """

    places: Array  # (transmitters, antennas, columns, 2): the coordinates, or −1
    signals: Array  # (T, streams): each one's column among those of all transmitters, or −1
    is_rate: Array  # (T,), or else the term is an SINR
    is_tight: Array  # (T,)
    groups: Array  # (T,)
    square_groups: Array  # (transmitters, rows)
    in_minimum: Array  # (groups,)
    channels: Array  # (batch, transmitters, T, m, antennas)
    noise_roots: Array  # (batch, T, m, m)
    weights: Array  # (batch, T)
    squared: Array  # (batch, transmitters, rows, antennas): rows whose squares are subtracted
    square_weights: Array  # (batch, transmitters, rows)
    constants: Array  # (batch, groups)

    def take(self, members: Array) -> "Downlink":
        names = "channels", "noise_roots", "weights", "squared", "square_weights", "constants"
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{name: x[members] for name, x in arrays.items() if len(x) > 1})

    def read(self, points: Array) -> Array:
        """X, of shape (batch, transmitters, antennas, columns)."""
        padded = np.concatenate([points, np.zeros((len(points), 1))], axis=1)
        return padded.take(self.places, axis=1).view(complex)[..., 0]

    def written(self, beams: Array, size: int) -> Array:
        points = np.zeros((len(beams), size + 1))
        points[:, self.places] = np.ascontiguousarray(beams)[..., None].view(float)
        return points[:, :size]

    def zero_forcing(self) -> Array | None:
        """If all users have one antenna and tight bounds: beams that each just pass their floor.

        Under a minimum they are regularised instead, and spend the budgets.
        """
        if not self.is_tight.all() or self.channels.shape[-2] > 1:
            return None
        rows = self.channels[..., 0, :] / np.abs(self.noise_roots[:, None, :, 0])
        floors = -self.constants[:, self.groups] / self.weights
        needs = _SURPLUS * np.where(self.is_rate, np.expm1(floors), floors)
        shared = self.in_minimum[self.groups] | (self.groups == 0)
        targets = np.zeros((*rows.shape[:3], self.places.shape[2]))
        senders, sent = np.divmod(self.signals[:, 0], targets.shape[-1])
        targets[:, senders, np.arange(sent.size), sent] = np.sqrt(np.where(shared, 1, needs))
        budgets = self.constants[:, self.square_groups] * (self.square_groups > self.groups.max())
        budgets = budgets.max(axis=-1, initial=0)[..., None, None] * shared.any()
        gram = rows @ adjoint(rows)
        ridge = np.where(budgets > 0, targets.shape[-1] / budgets, 0) + _RIDGE * np.abs(gram).max()
        beams = adjoint(rows) @ solved(gram + ridge * np.eye(sent.size), targets)
        powers = modulus_squared(beams).sum(axis=(-2, -1), keepdims=True)
        return beams * np.sqrt(np.where(budgets * powers > 0, budgets / powers, 1))

    def bounds(self, beams: Array) -> Regression:
        """Those that touch at X."""
        (batch, transmitters, antennas, columns), streams = beams.shape, self.signals.shape[1]
        rates, filters, own = self.receivers(beams)
        filtered = (adjoint(filters)[:, None] @ self.channels).reshape(
            batch, transmitters, -1, antennas
        )
        squared = np.broadcast_to(self.squared, (batch, *self.squared.shape[1:]))
        rows = np.concatenate([filtered, squared], axis=2)
        heard = rows @ beams
        residuals, (users, slots) = -heard, np.nonzero(self.signals >= 0)
        senders, sent = np.divmod(self.signals[users, slots], columns)
        for stream in range(streams):
            residuals[:, senders, users * streams + stream, sent] = own[:, users, stream, slots]
        tight, is_tight = np.full((transmitters, columns), -1), self.is_tight[users]
        tight[senders[is_tight], sent[is_tight]] = users[is_tight] * streams

        costs = self.square_weights * modulus_squared(heard[:, :, filtered.shape[2] :]).sum(axis=-1)
        terms = self.weights * np.where(self.is_rate, rates, np.expm1(rates))
        values = self.constants + self._by_group(terms, self.groups)
        values = values - self._by_group(costs, self.square_groups)
        weights, values = self._through_sinrs(rates, values)
        shape = batch, transmitters, filtered.shape[2]
        weights = np.broadcast_to(weights.repeat(streams, axis=1)[:, None], shape)
        weights = np.concatenate([weights, np.broadcast_to(self.square_weights, costs.shape)], 2)
        groups = np.hstack(
            [np.tile(self.groups.repeat(streams), (transmitters, 1)), self.square_groups]
        )
        sizes = self._by_group(weights * np.abs(residuals * heard).sum(axis=-1), groups)
        return Regression(rows, residuals, weights, groups, tight, values, sizes)

    def receivers(self, beams: Array) -> tuple[Array, Array, Array]:
        """Each user's rate, its filter, and the residuals that this leaves of its own signal."""
        count = len(self.signals)
        received = np.moveaxis(self.channels @ beams[:, :, None], 1, 3)
        received = received.reshape(*received.shape[:3], -1)
        signal = np.take_along_axis(received, self.signals[None, :, None], axis=-1)
        is_own = np.zeros((count, received.shape[-1] + 1), bool)
        is_own[np.arange(count)[:, None], self.signals] = True
        noise = np.broadcast_to(self.noise_roots, (len(beams), *self.noise_roots.shape[1:]))
        rest = Definite.of_gram(np.concatenate([noise, received * ~is_own[:, None, :-1]], axis=-1))
        rates, filters, own = receivers(signal * (self.signals >= 0)[:, None], rest, True)
        lift = np.where(self.is_tight, np.exp(rates / 2), 1.0)[..., None, None]
        return rates, filters * lift, own * lift

    def _through_sinrs(self, rates: Array, values: Array) -> tuple[Array, Array]:
        """The terms' weights and the groups' values, once tight rates are replaced by SINRs.

        Such a rate is alone in its group, and needs some SINR to meet its floor, or to stay at the
        present minimum. Its tangent in the SINR there has the same sign of surplus.
        """
        weights = np.broadcast_to(self.weights, rates.shape).copy()
        users = np.flatnonzero(self.is_tight & self.is_rate)
        groups = self.groups[users]
        least = np.where(self.in_minimum, values, np.inf).min(axis=1, keepdims=True)
        levels = np.where(self.in_minimum[groups], least, 0.0)
        surplus = (values[:, groups] - levels) / weights[:, users]
        values[:, groups] = levels + weights[:, users] * np.expm1(surplus)
        weights[:, users] *= np.exp(surplus - rates[:, users])
        return weights, values

    def _by_group(self, numbers: Array, groups: Array) -> Array:
        return numbers.reshape(len(numbers), -1) @ np.eye(self.in_minimum.size)[groups.ravel()]
