"""The problem with its discrete entries relaxed: its solutions, and its values at many points."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpkit import tuning
from fpkit.errors import OptionError
from fpkit.linalg import Array
from fpkit.reading.feasible import FEASIBLE, Constraints
from fpkit.reading.model import Model
from fpkit.reading.plateaus import plateaus_of
from fpkit.solver.climbs import Climbs
from fpkit.solver.options import Options
from fpkit.solver.planning import prepare
from fpkit.solver.program_method import ProgramMethod
from fpkit.solver.run import Clock

#: A point lies in the simple sets if a projection moves it by no more than this share.
_ROUNDING = 1e-10


class Judged(NamedTuple):
    """For each of some points. Outside the domain they are −∞ and ∞."""

    values: Array  # of what is maximised
    violations: Array


class Relaxation:
    """On general stages if they compute it, since those take batches."""

    def __init__(self, model: Model, options: Options, clock: Clock) -> None:
        rough = Options(
            max_iters=min(options.max_iters, tuning.RELAXATION_ITERATIONS),
            tol=max(options.tol, tuning.ROUGH),
            starts=options.starts,
            seed=options.seed,
        )
        self.model, self.options, self.clock = model, rough, clock
        setup = None
        with suppress(OptionError):
            setup = prepare(model, replace(rough, step="weighted"), clock)
        self.plan, self.method = setup or prepare(
            model, replace(rough, solver=options.solver), clock
        )

    def solutions(self, given: Array) -> Array:
        """Those from all starts, the best first. Raises `Infeasible` if it is proved so."""
        is_small = isinstance(self.method, ProgramMethod) and self.method.structure.linearises
        is_cheap = is_small and self.method.takes_batches
        sharing = 1 if is_cheap else tuning.STARTS_FOR_EACH_RELAXATION
        options = replace(self.options, starts=-(-self.options.starts // sharing))
        climbs = Climbs(self.method, plateaus_of(self.model), options, self.clock, None)
        climbs.run(given)
        method, runs, member = climbs.best()
        others = [own.answer(found.points).points for own, found in climbs.climbed]
        return np.vstack([method.answer(runs.points[[member]]).points, *others])

    def completed(self, point: Array) -> Array:
        """With the variables that only stand for a minimum at that minimum."""
        return self.method.answer(self.method.model.restrict(point)[None]).points[0]

    @property
    def cost(self) -> int:
        """About the numbers that judging one point takes."""
        if isinstance(self.method, ProgramMethod):
            return self.method.structure.program.footprint
        return tuning.NODE_NUMBERS * self.model.tree.size

    def judge(self, points: Array) -> Judged:
        if isinstance(self.method, ProgramMethod):
            chunks = np.array_split(points, 1 + len(points) * self.cost // tuning.BATCH_NUMBERS)
            parts = [self._by_program(self.method, chunk) for chunk in chunks if len(chunk)]
        else:
            parts = [self._by_evaluator(point) for point in points]
        values, violations = map(np.hstack, zip(*parts, strict=True))
        is_defined = ~np.isnan(values)
        return Judged(
            np.where(is_defined, values, -np.inf), np.where(is_defined, violations, np.inf)
        )

    def _by_program(self, method: ProgramMethod, points: Array) -> Judged:
        points = np.array([method.model.restrict(point) for point in points])
        found, sizes = method.at(points), method.model.layout.sizes(points)
        moved = np.abs(method.region.project(points) - points) / np.where(sizes, sizes, 1.0)
        outside = np.where(moved > _ROUNDING, moved, 0).max(axis=1)
        return Judged(found.values, found.violations + outside)

    def _by_evaluator(self, point: Array) -> Judged:
        model = self.model
        constraints = Constraints(model.layout, model.region, list(model.constraints))
        values = constraints.evaluator.at(point)
        value, violation = model.sense * values[model.objective].real, constraints.violation(values)
        return Judged(value, np.array(violation * (violation > FEASIBLE)))
