"""Find out whether a model's groups of terms are a `Downlink`, and fill that with data."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import NamedTuple, cast

import numpy as np

from fpkit.assembly.routing import Link, route
from fpkit.caching import cached
from fpkit.errors import FormError
from fpkit.expressions.data import Recipe
from fpkit.expressions.definite import root
from fpkit.linalg import Array
from fpkit.program.sums.block import Block
from fpkit.program.sums.regression import Downlink
from fpkit.program.sums.terms import Kind
from fpkit.reading.groups import objective_terms, slack_terms
from fpkit.reading.model import Model, once_per_model
from fpkit.reading.scalars import Unmatched
from fpkit.reading.terms import Part, Term, Terms
from fpkit.sets.balls import Balls
from fpkit.sets.region import Region

#: Gives a recipe's values for a batch, or its one value, with a batch axis first.
Values = Callable[[Recipe], Array]


def downlink_form(model: Model, through_sinrs: bool) -> "DownlinkForm | None":
    """If it is one, with no more constraints than unknowns."""
    region, known = model.region_within_domain, _forms(model)
    if (key := (through_sinrs, region.form)) not in known:
        known.clear()
        known[key] = _read(model, region, through_sinrs)
    return known[key]


@once_per_model
def _forms(model: Model) -> dict[Hashable, "DownlinkForm | None"]:
    return {}


def _read(model: Model, region: Region, through_sinrs: bool) -> "DownlinkForm | None":
    positions = [k for k in range(len(model.constraints)) if k not in region.covered]
    are_balls = all(isinstance(part, Balls) and not part.tight for part in region.sets)
    if region.is_live is not None or not are_balls:
        return None
    if sum(model.constraints[k].size for k in positions) > region.size:
        return None
    if (objective := objective_terms(model)) is None:
        return None
    groups = [objective.rest, *objective.minimum]
    for position in positions:
        if (entries := slack_terms(model, position)) is None:
            return None
        groups += entries
    try:
        return DownlinkForm(model, region, groups, len(objective.minimum), through_sinrs)
    except (Unmatched, FormError):
        return None


class _Squares(NamedTuple):
    """A group subtracts weight · ‖channel X‖² for one block X. None is the identity."""

    group: int
    block: int
    channel: Recipe | None
    weight: float
    rows: Array


class DownlinkForm:
    """Raises `Unmatched` unless each user hears all columns of a transmitter alike, or none.

    The `groups` are the objective, then the `least` arguments of its minimum, and then the
    constraints. The region's balls follow them. Rates are bounded `through_sinrs` if they can be.
    """

    def __init__(
        self, model: Model, region: Region, groups: list[Terms], least: int, through_sinrs: bool
    ) -> None:
        terms = [(k, term) for k, found in enumerate(groups) for term in found.matrix]
        parts = [part for _, term in terms for part in term.signal + term.interference]
        if any(found.affine or found.power for found in groups) or not all(map(_is_fixed, parts)):
            raise Unmatched
        self.data, self.sums, self.least = model.tree.data, groups, least
        routing, links = route(model.layout, [term for _, term in terms]), defaultdict(list)
        for link in routing.links:
            links[link.term].append(link)
        self.blocks, self.places = routing.blocks, _places(routing.blocks, region.size)
        self.users = [
            (k, t, links[n]) for n, (k, t) in enumerate(terms) if t.kind is not Kind.PENALTY
        ]
        if routing.bases or not self.users:
            raise Unmatched
        found = [self._signal(term, own) for _, term, own in self.users]
        self.signals = np.full((len(found), max(columns.size for columns, _, _ in found)), -1)
        for row, (columns, _, _) in zip(self.signals, found, strict=True):
            row[: columns.size] = columns
        self.levels, self.gains = np.array([own[1:] for own in found]).T
        self.is_tight = self._tight(through_sinrs)
        penalties = [(k, t, links[n]) for n, (k, t) in enumerate(terms) if t.kind is Kind.PENALTY]
        self.squares = self._squares(penalties) + self._balls(region)

    def _signal(self, term: Term, links: list[Link]) -> tuple[Array, float, float]:
        """A user's columns, the weight of all its interference, and its signal's gain over that."""
        width, columns, powers, levels = self.places.shape[2], [], set[float](), set[float]()
        for link in links:
            weights = np.broadcast_to(link.weights, self.blocks[link.block].columns)
            own = np.concatenate([np.zeros(0, int), *(sent for sent, _, _ in link.signal)])
            columns.append(link.block * width + own)
            powers.update(float(abs(scale)) ** 2 for _, _, scale in link.signal)
            levels.update(np.delete(weights, own).tolist())
            is_real = not self.blocks[link.block].is_complex
            if (
                weights[own].any()
                or link.offset is not None
                or (is_real and np.iscomplexobj(link.channel))
            ):
                raise Unmatched
        signal, levels = np.concatenate(columns), levels or powers
        is_plain = (
            len({link.block for link in links}) == len(links) and len(set(signal)) == signal.size
        )
        if not (is_plain and len(powers) == len(levels) == 1 and min(levels) > 0):
            raise Unmatched
        gain = min(powers) / min(levels)
        if signal.size > 1 if term.kind is Kind.TRACE else abs(gain - 1) > 1e-14:
            raise Unmatched
        return signal, min(levels), gain

    def _tight(self, through_sinrs: bool) -> Array:
        """All SINRs, and those rates of one stream that are a floor or all of an argument."""
        is_tight, taken = np.zeros(len(self.users), bool), set[int]()
        for n in sorted(range(len(self.users)), key=lambda n: self.users[n][1].kind is Kind.RATE):
            (group, term, _), column = self.users[n], int(self.signals[n, 0])
            is_alone = group > 0 and len(self.sums[group].matrix) == 1 and term.shape[1] == 1
            is_all = group > self.least or not self.sums[0].matrix
            if term.kind is Kind.TRACE and column in taken:
                raise Unmatched
            if term.kind is Kind.TRACE or (
                through_sinrs and is_alone and is_all and column not in taken
            ):
                is_tight[n] = True
                taken.add(column)
        return is_tight

    def _squares(self, penalties: list[tuple[int, Term, list[Link]]]) -> list[_Squares]:
        """Those of single columns must add up to the same weight for each."""
        weights: dict[tuple[int, int, Recipe | None], Array] = {}
        heights = {}
        for group, term, links in penalties:
            for link in links:
                is_real = not self.blocks[link.block].is_complex
                if (
                    term.weight.varies
                    or link.offset is not None
                    or (is_real and np.iscomplexobj(link.channel))
                ):
                    raise Unmatched
                key, columns = (group, link.block, link.recipe), self.blocks[link.block].columns
                heights[key], total = len(link.channel), weights.setdefault(key, np.zeros(columns))
                for sent, _, scale in link.signal:
                    np.add.at(total, sent, term.weight.value.real * abs(scale) ** 2)
        if any(np.ptp(own) > 1e-14 * own.max() for own in weights.values()):
            raise Unmatched
        return [_Squares(*key, own[0], np.arange(heights[key])) for key, own in weights.items()]

    def _balls(self, region: Region) -> list[_Squares]:
        """Each must hold whole antennas."""
        owners, found = np.full(region.size + 1, -1), []
        for part in region.sets:
            balls = cast(Balls, part)
            owners[:-1][part.index] = balls.segments.spread(np.arange(balls.budgets.size))
        for number, places in enumerate(self.places):
            own = owners[places[:, 0, 0]]
            if ((owners[places] != own[:, None, None]) & (places >= 0)).any():
                raise Unmatched
            for ball in np.unique(own[own >= 0]).tolist():
                found.append(
                    _Squares(len(self.sums) + ball, number, None, 1.0, np.flatnonzero(own == ball))
                )
        return found

    @property
    def recipes(self) -> list[Recipe]:
        """Those that `filled` may ask for."""
        found = [part for terms in self.sums for part in terms.constants]
        for _, term, links in self.users:
            found += [
                term.weight,
                self._noise(term),
                *filter(None, (link.recipe for link in links)),
            ]
        return found + [squares.channel for squares in self.squares if squares.channel]

    def _noise(self, term: Term) -> Recipe:
        if term.noise not in self._roots:
            self._roots[term.noise] = self.data.defer(root, term.noise, "noise matrix", term.node)
        return self._roots[term.noise]

    @cached
    def _roots(self) -> dict[Recipe, Recipe]:
        return {}

    def filled(
        self, region: Region, values: Values = lambda recipe: recipe.value[None]
    ) -> Downlink:
        batch = max(region.batch, *(len(values(recipe)) for recipe in self.recipes))
        (transmitters, antennas), count = self.places.shape[:2], len(self.users)
        height = max(term.shape[0] for _, term, _ in self.users)
        channels = np.zeros((batch, transmitters, count, height, antennas), complex)
        noise_roots = np.tile(np.eye(height, dtype=complex), (batch, count, 1, 1))
        weights = np.empty((batch, count))
        for n, (_, term, links) in enumerate(self.users):
            m = term.shape[0]
            noise_roots[:, n, :m, :m] = values(self._noise(term)) / self.levels[n] ** 0.5
            weights[:, n] = values(term.weight).real.ravel() * self.gains[n]
            for link in links:
                own = values(link.recipe) if link.recipe else link.channel
                channels[:, link.block, n, :m, : own.shape[-1]] = own
        constants = np.zeros((batch, len(self.sums)))
        for group, terms in enumerate(self.sums):
            for part in map(values, terms.constants):
                constants[:, group] += part.reshape(len(part), -1).sum(axis=1).real
        budgets = [
            np.broadcast_to(b := cast(Balls, part).budgets, (batch, b.shape[-1]))
            for part in region.sets
        ]
        constants = np.hstack([constants, *budgets])
        groups = np.arange(constants.shape[1])
        squared, square_weights, square_groups = self._filled_squares(batch, values)
        return Downlink(
            self.places,
            self.signals,
            np.array([term.kind is Kind.RATE for _, term, _ in self.users]),
            self.is_tight,
            np.array([group for group, _, _ in self.users]),
            square_groups,
            (groups > 0) & (groups <= self.least),
            *(channels, noise_roots, weights, squared, square_weights, constants),
        )

    def _filled_squares(self, batch: int, values: Values) -> tuple[Array, Array, Array]:
        transmitters, antennas = self.places.shape[:2]
        counts = [
            sum(s.rows.size for s in self.squares if s.block == b) for b in range(transmitters)
        ]
        rows = np.zeros((batch, transmitters, max(counts), antennas), complex)
        weights, groups = np.zeros((1, *rows.shape[1:3])), np.zeros(rows.shape[1:3], int)
        ends = [0] * transmitters
        for group, block, channel, weight, taken in self.squares:
            span = slice(ends[block], ends[block] + taken.size)
            own = values(channel) if channel else np.eye(antennas)[taken]
            rows[:, block, span, : own.shape[-1]] = own
            weights[0, block, span], groups[block, span], ends[block] = weight, group, span.stop
        return rows, weights, groups


def _is_fixed(part: Part) -> bool:
    """Whether it is channels times columns, and parameters change nothing but those channels."""
    strips = part.factor.strips
    return bool(strips and not part.weight.varies and not any(s.scale.varies for s in strips))


def _places(blocks: list[Block], size: int) -> Array:
    """The blocks must hold all coordinates."""
    shape = len(blocks), max(b.rows for b in blocks), max(b.columns for b in blocks), 2
    places = np.full(shape, -1)
    for own, block in zip(places, blocks, strict=True):
        at = np.r_[block.index].reshape(block.columns, block.rows, -1).swapaxes(0, 1)
        own[: block.rows, : block.columns, : at.shape[-1]] = at
    if np.count_nonzero(places >= 0) < size:
        raise Unmatched
    return places
