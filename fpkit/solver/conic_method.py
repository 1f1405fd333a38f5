"""The method for what no program computes: MM steps through a conic solver, from one point."""

from collections.abc import Hashable
from functools import partial

import numpy as np

from fpkit.bounds.general import GeneralObjective, GeneralState, general_form
from fpkit.caching import cached
from fpkit.conic.step import CONIC_LIMIT
from fpkit.errors import LimitError, SolverError
from fpkit.linalg import Array, Index
from fpkit.program.sums.terms import Kind
from fpkit.reading.model import Model
from fpkit.solver.conic_steps import NOISE, ConicSteps
from fpkit.solver.iterates import ProgramIterates
from fpkit.solver.method import Begin, Iterates, Method, Phase
from fpkit.solver.options import Options
from fpkit.solver.result import Plan
from fpkit.solver.run import Clock

#: The search for a feasible point is stuck after so many steps that gain less than this share.
_PATIENCE, _LEAST_GAIN = 5, 1e-5

_RULE_NAMES = {
    "squared": "quadratic",
    "reciprocal": "quadratic, on the reciprocal",
    "matrix above": "tangent",
    "dinkelbach": "Dinkelbach",
}


class ConicIterate(Iterates):
    """A batch of one. It has no state at a point where a sign that the bounds need is wrong."""

    def __init__(
        self, objective: GeneralObjective, point: Array, state: GeneralState | None
    ) -> None:
        self.objective, self._state, self.points = objective, state, point[None]
        self.values = np.array([state.value if state else np.nan])

    @classmethod
    def of(cls, state: GeneralState) -> "ConicIterate":
        return cls(state.objective, state.point, state)

    @property
    def state(self) -> GeneralState:
        assert self._state is not None
        return self._state

    @cached
    def scales(self) -> Array:
        return np.array([self.state.scale])

    @cached
    def violations(self) -> Array:
        return np.array([self._state.violation if self._state else np.inf])

    @property
    def are_defined(self) -> Array:
        return np.array([bool(self._state and self._state.can_touch)])

    def moved_to(self, points: Array, members: Index = slice(None)) -> "ConicIterate":
        state = self.objective.try_at(points[0])
        return self.of(state) if state else ConicIterate(self.objective, points[0], None)

    def signal_strengths(self) -> list[Array]:
        return self.state.signal_strengths()

    def have_collapsed(self, earlier: "ConicIterate") -> Array:
        return np.array([self.state.has_collapsed(earlier.state)])


class ConicPhase(Phase[ConicIterate]):
    name, resolution = "conic MM", NOISE**0.5

    def __init__(self, steps: ConicSteps, start: ConicIterate) -> None:
        self.steps, self.iterates, self.states = steps, start, steps.iterate(start.state)

    def step(self, moving: Array, kept: Array | None) -> None:
        self.iterates = ConicIterate.of(next(self.states))

    def residuals(self) -> Array:
        return np.array([self.steps.stationarity(self.iterates.state)])


class FeasibilityPhase(Phase[ConicIterate]):
    """Raises the least relative slack, by the same bounds and step, until none is negative."""

    name, ascends = "conic MM", False

    def __init__(self, steps: ConicSteps, start: ConicIterate) -> None:
        self.objective, self.iterates, self.idle = steps.objective, start, 0
        form = self.objective.form.feasibility(start.state.slack_sizes)
        search = GeneralObjective(form, self.objective.region)
        self.least = search.at(start.state.point)
        self.states = ConicSteps(search, steps.solver, steps.clock, True).iterate(self.least)

    def step(self, moving: Array, kept: Array | None) -> None:
        new = next(self.states)
        worthwhile = max(_LEAST_GAIN * min(abs(new.value), new.scale), NOISE * new.scale)
        self.idle = 0 if new.value - self.least.value > worthwhile else self.idle + 1
        self.least, self.iterates = new, ConicIterate.of(self.objective.at(new.point))
        self.is_spent, self.is_stuck = not self.iterates.violations[0], self.idle >= _PATIENCE

    def residuals(self) -> Array:
        return np.full(1, np.inf)


class Certified(ProgramIterates):
    """A program's iterate that a conic step has reached, and can give the dual values of."""

    def __init__(self, found: ProgramIterates, steps: ConicSteps, state: GeneralState) -> None:
        super().__init__(found.here)
        self.steps, self.state = steps, state
        self.violations, self.scales = np.array([state.violation]), np.array([state.scale])


class ConicRescue(Phase[ProgramIterates]):
    """MM steps from a point at which SQP has stalled, on a program that has no closed-form step.

    SQP cannot pass the apex of a norm or the cusp of a root. A conic bound keeps such a corner as
    it is, and so can both leave it and show that it is stationary.
    """

    name, ascends, resolution = ConicPhase.name, False, ConicPhase.resolution

    def __init__(self, steps: ConicSteps, start: ProgramIterates) -> None:
        self.steps, self.iterates = steps, start
        state = steps.objective.try_at(start.points[0])
        self.states = steps.iterate(state) if state and state.can_touch else iter(())

    def step(self, moving: Array, kept: Array | None) -> None:
        try:
            state = next(self.states)
        except (StopIteration, SolverError, LimitError):  # the stall then stands
            self.is_stuck = True
        else:
            self.iterates = Certified(self.iterates.moved_to(state.point[None]), self.steps, state)

    def residuals(self) -> Array:
        if isinstance(self.iterates, Certified):
            return np.array([self.steps.stationarity(self.iterates.state)])
        return np.full(1, np.inf)


class ConicMethod(Method[ConicIterate]):
    def __init__(self, model: Model, steps: ConicSteps) -> None:
        self.model, self.steps, self.objective = model, steps, steps.objective
        self.region, self.convex = self.objective.region, self.objective.convex

    def at(self, points: Array) -> ConicIterate:
        return ConicIterate.of(self.objective.at(points[0]))

    def phases(self, start: ConicIterate, chosen: bool) -> list[Begin[ConicIterate]]:
        kinds = (FeasibilityPhase, ConicPhase) if start.violations[0] else (ConicPhase,)
        return [partial(kind, self.steps) for kind in kinds]

    def stationarity(self, iterates: ConicIterate) -> tuple[Array, None]:
        return np.array([self.steps.stationarity(iterates.state)]), None

    def duals(self, solution: ConicIterate, multipliers: Array | None) -> dict[Hashable, Array]:
        return {**self.steps.duals(solution.state)}

    def confirm(self, solution: ConicIterate) -> None:
        self.steps.check_signs(solution.state, affine=False)


def transforms_of(kinds: set[Kind], step: str) -> tuple[str, ...]:
    """The transforms that bound terms of these kinds for this step."""
    used = {
        "lagrangian_dual": Kind.RATE in kinds,
        "quadratic": bool(kinds - {Kind.PENALTY}),
        "nonhomogeneous": step == "projected",
    }
    return tuple(name for name, is_used in used.items() if is_used)


def conic_method(
    model: Model, options: Options, clock: Clock, reason: str
) -> tuple[Plan, ConicMethod]:
    """The planner's last resort. What does not fit it is refused."""
    form = general_form(model)
    if form.leaves and model.layout.size > CONIC_LIMIT:
        raise LimitError(
            f"This problem needs the conic step, because {reason}. With {model.layout.size:,} "
            f"real unknowns in matrix terms it is past that step's limit of {CONIC_LIMIT:,}. Use "
            "power balls, and constraints that ask a sum of rates or traces to be large."
        )
    form.bind()
    objective = GeneralObjective(form, model.region_within_domain)
    names: list[str] = []
    for bound in form.outline.bounds:
        if bound.rule == "matrix":
            names += transforms_of(bound.parts[0].terms.kinds, "conic")
        else:
            names.append(_RULE_NAMES.get(bound.rule, bound.rule))
    accelerated = options.algorithm == "auto" and bool(names)
    plan = Plan(
        options.algorithm,
        tuple(dict.fromkeys(names)),
        "conic",
        "restarted extrapolation" if accelerated else "none",
        reason if names else "the problem is convex",
    )
    return plan, ConicMethod(model, ConicSteps(objective, options.conic_solver, clock, accelerated))
