"""The phase that finds a point which meets the ratio constraints."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from fpkit.errors import SolverError
from fpkit.solver.conic_method import NOISE, ConicMethod
from fpkit.solver.multipliers import Multipliers
from fpkit.solver.planning import Setup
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
