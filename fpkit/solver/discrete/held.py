"""The problem in its continuous variables, with a parameter in the place of each discrete one."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from fpkit.caching import cached
from fpkit.errors import FPError
from fpkit.expressions.nodes import sides, sides_of, zero_in
from fpkit.expressions.rewriting import replacing, with_arguments
from fpkit.expressions.tree import post_order
from fpkit.linalg import Array, dense
from fpkit.reading.choices import Choices
from fpkit.reading.model import read
from fpkit.reductions.attributes import implied
from fpkit.solver.batch.draws import Draws
from fpkit.solver.batch.driver import Batch, Solver
from fpkit.solver.convex import goes_to_cvxpy
from fpkit.solver.options import Options
from fpkit.solver.planning import prepare
from fpkit.solver.result import Result


class HeldProblem:
    """Points are the user's. Constraints on discrete entries alone are left out."""

    def __init__(self, choices: Choices, solve: Solver) -> None:
        stated, self.solve = choices.model.stated, solve
        self.layout, self.is_chosen = stated.layout, choices.is_chosen
        self.parameters: dict[cp.Variable, cp.Parameter] = {}
        #: For each variable that has continuous entries, the one that holds them here.
        self.moving: dict[cp.Variable, cp.Variable] = {}
        images = {id(variable): self._image(variable) for variable in self.layout.variables}
        held = replacing(images)
        attributes = [c for variable in self.parameters for c in implied(variable)]
        self.constraints, self.left_out = dict[int, cp.Constraint](), list[cp.Constraint]()
        for position, constraint in enumerate([*stated.constraints, *attributes]):
            if not isinstance(constraint, cp.FiniteSet):
                arguments = [*map(held, constraint.args)]
                if any(argument.variables() for argument in arguments):
                    self.constraints[position] = with_arguments(constraint, arguments)
                elif not (sides(constraint) and all(map(stated.tree.is_affine, constraint.args))):
                    self.left_out.append(constraint)
        objective, constraints = held(stated.objective), list(self.constraints.values())
        used = set(map(id, post_order([objective, *sides_of(constraints)], set())))
        leaves = [*self.parameters.values(), *self.moving.values()]
        if unused := [leaf for leaf in leaves if id(leaf) not in used]:  # only in what is left out
            objective = objective + zero_in(unused)
        self.problem = cp.Problem(
            (cp.Maximize if stated.sense > 0 else cp.Minimize)(objective), constraints
        )

    def _image(self, variable: cp.Variable) -> cp.Expression:
        is_chosen = self.layout.value(variable, 1.0 * self.is_chosen).real > 0
        if not is_chosen.any():
            return self.moving.setdefault(variable, variable)
        kind = {"complex": variable.is_complex(), "nonneg": variable.is_nonneg()}
        self.parameters[variable] = cp.Parameter(variable.shape, variable.name(), **kind)
        if is_chosen.all():
            return self.parameters[variable]
        self.moving[variable] = cp.Variable(variable.shape, variable.name(), **kind)
        return self.parameters[variable] + cp.multiply(1.0 * ~is_chosen, self.moving[variable])

    def each(self, points: Array, options: Options) -> tuple[Array, Array, Array]:
        """The values, statuses and solutions for these points' choices, from fpkit's own starts."""
        self._set(points[0])
        chosen = points * self.is_chosen
        arrays = {
            parameter: np.array([self.layout.value(variable, point) for point in chosen])
            for variable, parameter in self.parameters.items()
        }
        options = replace(self._suited(options), warm_start=False)
        batch = Batch(self.problem, Draws(read(self.problem), arrays), options, self.solve)
        batch.persists = False
        found = batch.result()
        solutions = np.zeros(points.shape)
        for variable, own in self.moving.items():
            for point, value in zip(solutions, found.solution(own), strict=True):
                self.layout.value(variable, point)[...] = value
        return found.values, found.statuses, np.where(self.is_chosen, points, solutions)

    def solve_from(self, point: Array, options: Options) -> Result:
        """For the point's choice. The continuous variables start there, unless they are NaN."""
        self._set(point)
        for variable, own in self.moving.items():
            value = self.layout.value(variable, point)
            own.save_value(None if np.isnan(value).any() else value.copy())
        return self.solve(self.problem, replace(self._suited(options), warm_start=True, starts=1))

    def solution(self, point: Array) -> Array:
        """The point, with the continuous variables' present values."""
        found = np.full(point.size, np.nan)
        for variable, own in self.moving.items():
            if own.value is not None:
                self.layout.value(variable, found)[...] = dense(own.value)
        return np.where(self.is_chosen, point, found)

    def duals(self) -> dict[Hashable, Array | None]:
        """Those of the last `solve_from`, by the positions of the user's constraints."""
        return {position: c.dual_value for position, c in self.constraints.items()}

    def _set(self, point: Array) -> None:
        for variable, parameter in self.parameters.items():
            parameter.save_value(self.layout.value(variable, np.where(self.is_chosen, point, 0)))

    def _suited(self, options: Options) -> Options:
        """A convex problem too takes the weighted step, which solves many choices at once."""
        options = replace(options, callback=None, verbose=False)
        is_left_to_us = options.step == options.algorithm == "auto" and not options.solver
        if is_left_to_us and goes_to_cvxpy(self.problem, options) and self._has_a_program:
            return replace(options, step="weighted")
        return options

    @cached
    def _has_a_program(self) -> bool:
        with suppress(FPError):
            return bool(prepare(read(self.problem), Options(step="weighted")))
        return False
