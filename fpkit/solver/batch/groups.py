"""Draws that can climb together, since their sets differ in nothing but budgets and bounds."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpkit.errors import DataError, DomainError
from fpkit.linalg import Array
from fpkit.reading.model import Model
from fpkit.sets.region import Region
from fpkit.solver.batch.draws import Draws
from fpkit.solver.options import Options
from fpkit.solver.program_method import ProgramMethod
from fpkit.solver.run import Clock
from fpkit.solver.starts import Starts, natural_starts
from fpkit.solver.turning import Turning

#: The most distinct regions that are assembled before their draws are solved.
_REGIONS = 512


class DrawGroup(NamedTuple):
    """Each of the `draws` has one of the `regions`; `kinds` says which."""

    draws: Array
    kinds: Array
    regions: list[Region]

    def region(self, rows: Array) -> Region | None:
        """That of some of its draws as a batch, unless the whole group has one."""
        if len(self.regions) == 1:
            return None
        kinds, members = np.unique(self.kinds[rows], return_inverse=True)
        return Region.stacked([self.regions[kind] for kind in kinds]).take(members)


def groups(
    model: Model, draws: Draws, waiting: Array, must_stop: Callable[[], bool]
) -> Iterator[DrawGroup]:
    """By the sets of this model. One whose region is empty or refused is in none."""
    firsts, kinds = draws.distinct(list(model.regions), waiting)
    for begin in range(0, firsts.size, _REGIONS):
        alike: dict[Hashable, dict[int, Region]] = {}
        for kind in range(begin, min(begin + _REGIONS, firsts.size)):
            if must_stop():
                return
            draws.select(firsts[kind])
            with suppress(DataError):
                if not (region := model.region_within_domain).is_empty:
                    alike.setdefault(region.form, {})[kind] = region
        for regions in alike.values():
            own = np.isin(kinds, list(regions))
            yield DrawGroup(
                waiting[own], np.searchsorted(list(regions), kinds[own]), [*regions.values()]
            )


class GroupStarts:
    """The points from which `solve` would start each draw of a group."""

    def __init__(
        self, method: ProgramMethod, group: DrawGroup, options: Options, clock: Clock
    ) -> None:
        self.method, self.group, self.options, self.clock = method, group, options, clock
        self.given = method.model.restrict(method.model.stated.layout.current())
        suits_other_data = method.model.memory.change_since_solved(self.given) is not None
        self.is_drawn = suits_other_data or not options.warm_start or np.isnan(self.given).all()
        self.sizes = Starts(method, options, clock).sizes
        self._points: dict[int, Array] = {}

    def drawn(self, rows: Array) -> Array:
        """Of shape (rows, starts, size)."""
        kinds, members = np.unique(self.group.kinds[rows], return_inverse=True)
        return np.array([self._in_region(kind) for kind in kinds.tolist()])[members]

    def turned(self, method: ProgramMethod, points: Array) -> Array:
        """With the first of them turned by the data of `method`, if fpkit drew it."""
        natural = natural_starts(method, self.options) if self.is_drawn else None
        if self.is_drawn and not (natural and natural[1].all()):
            turning = Turning(method, self.options, self.clock)
            points[:, 0] = turning.turned(method.at(points[:, 0])).points
        if natural:
            points[:, 0] = np.where(natural[1][:, None], natural[0].points, points[:, 0])
        return points

    def _in_region(self, kind: int) -> Array:
        if kind not in self._points:
            method = replace(self.method, region=self.group.regions[kind])
            starts = Starts(method, self.options, self.clock)
            starts.sizes = self.sizes
            try:
                first = starts.drawn(spread=False) if self.is_drawn else starts.first(self.given)
                point = first.launch.points[0]
            except DomainError:  # for the data of one draw, which need not hold for the others
                point = starts.draw(spread=False)
            others = [starts.draw(spread=True) for _ in range(self.options.starts - 1)]
            self._points[kind] = np.array([point, *others])
        return self._points[kind]
