"""The phase that finds a point which meets the ratio constraints."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from fpkit.errors import SolverError
from fpkit.linalg import Array
from fpkit.model.feasible import Constraints
from fpkit.model.reading import Reading
from fpkit.solver.conic_method import NOISE, ConicMethod
from fpkit.solver.multipliers import Multipliers
from fpkit.solver.planning import CONIC_LIMIT, Setup
from fpkit.steps.nearest import nearest_feasible
from fpkit.transforms.general import GeneralObjective, GeneralState

#: The phase has this many iterations of its own, which do not enter the history.
MOST_ITERATIONS = 1000


def seek_feasible(setup: Setup, state: Any, out_of_time: Callable[[], bool]) -> tuple[Any, str]:
    """The least violating state found, and why the search ended if that is not feasible."""
    method, best = setup.method, state
    seek: Any = Multipliers.seek if isinstance(method, Multipliers) else _conic
    try:
        for new, stuck in islice(seek(method, state), MOST_ITERATIONS):
            best = new if new.violation < best.violation else best
            if not best.violation:
                return best, ""
            if stuck or out_of_time():
                return best, "it stopped at a local minimum" if stuck else "time ran out"
    except SolverError as failure:
        return best, str(failure)
    return best, f"it took more than {MOST_ITERATIONS} iterations"


def rule_out(reading: Reading, point: Array, solver: str) -> None:
    """Raise `Infeasible` if a conic solver proves the convex constraints to be so."""
    layout, convex = reading.layout, [c for c in reading.constraints if c.is_dcp()]
    if layout.size <= CONIC_LIMIT:
        sizes = np.where((found := layout.sizes(point)) > 0, found, 1.0)
        with suppress(SolverError):
            nearest_feasible(Constraints(layout, reading.region, convex), point, sizes, solver)


def _conic(method: ConicMethod, start: GeneralState) -> Iterator[tuple[GeneralState, bool]]:
    """Raise the least relative slack, by the same bounds and step."""
    search = GeneralObjective(method.objective.form.feasibility(start.slack_sizes))
    state, idle = search.at(start.point), 0
    for new in ConicMethod(search, method.solver, accelerated=True).iterate(state, chosen=False):
        slow = new.value - state.value <= max(
            1e-5 * min(abs(new.value), new.scale), NOISE * new.scale
        )
        state, idle = new, idle + 1 if slow else 0
        yield method.objective.at(new.point), idle >= 5
