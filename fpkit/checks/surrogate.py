"""`surrogate`: a bound, its convex subproblem and their update, for a loop of one's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from fpkit.bounds.coefficients import frozen
from fpkit.caching import cached
from fpkit.checks.chosen import Chosen
from fpkit.checks.subproblem import ScaledProblem, convex_constraints, for_cvxpy
from fpkit.checks.transformed import Live, Transformed, bounds_at, has_joint_bound
from fpkit.checks.views import view_of
from fpkit.errors import FormError, OptionError
from fpkit.expressions.layout import Layout
from fpkit.expressions.nodes import reshaped
from fpkit.reading.blocks import blocks_of
from fpkit.reading.entry import reads_a_problem
from fpkit.reading.held import held
from fpkit.reading.model import Model, read
from fpkit.solver.options import check_choice

TRANSFORMS = ("lagrangian_dual", "quadratic", "nonhomogeneous")


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A bound that touches a problem's objective at one point.

    Attributes
    ----------
    expression : cvxpy.Expression
        In the problem's variables, constants included. It lies below an objective that is
        maximised, and above one that is minimised.
    auxiliaries : dict
        ``"Gamma"`` lists Γ for each rate, and ``"Y"`` lists Y for each rate and trace, in the
        order in which they were written. ``"y"`` lists the y of scalar ratios. ``"Z"`` and
        ``"lambda"`` map each variable to its Z and its λ. Each is there from its transform on.
    transform : str
        The last transform that was applied.
    block : tuple of cvxpy.Variable
        The variables in which it is a bound. Any others are held at their values.
    """

    expression: cp.Expression
    auxiliaries: dict[str, Any]
    transform: str
    block: tuple[cp.Variable, ...] = ()
    _source: "_Origin | _Entrywise | None" = field(default=None, repr=False)

    @property
    def constraints(self) -> list[cp.Constraint]:
        """Convex constraints that imply the problem's, and hold at the point if those do."""
        return list(self._of_a_problem().constraints)

    @property
    def problem(self) -> cp.Problem:
        """The convex subproblem: the bound under the :attr:`constraints`.

        For the quadratic transform its coefficients are parameters, so CVXPY compiles it once. It
        is in scaled variables of its own, and solving it sets yours. :meth:`update` builds it anew
        if a parameter of yours, or a variable outside the block, has changed.
        """
        return self._of_a_problem().subproblem

    def update(self) -> None:
        """Make the bound and its subproblem touch at the variables' present values."""
        if self._source is None:
            raise OptionError("Only what fp.surrogate returns can be updated.")
        vars(self).update(self._source.touched(Chosen({}))._asdict())

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the bound alone."""
        return vars(self) | {"_source": None}

    def _of_a_problem(self) -> "_Origin":
        if not isinstance(self._source, _Origin):
            raise OptionError("Only the bound on a problem, an objective or a scalar has this.")
        return self._source


def surrogate(
    problem: cp.Problem | cp.Maximize | cp.Minimize | cp.Expression,
    transform: str = "quadratic",
    *,
    curvature: str = "eigenvalue",
    block: cp.Variable | Sequence[cp.Variable] | None = None,
    auxiliaries: Mapping[str, Any] | None = None,
) -> Surrogate:
    """The bound on the objective that touches it at the variables' current values.

    Parameters
    ----------
    problem : cvxpy.Problem, objective or expression
        An expression is bounded from below, entry by entry.
    transform : {"lagrangian_dual", "quadratic", "nonhomogeneous"}
        The last transform to apply. After the second and third, CVXPY can optimise the bound,
        unless a variable that moves stands in a smooth inner map, such as a phasor.
    curvature : {"eigenvalue", "frobenius", "trace"}
        The λ of the nonhomogeneous transform.
    block : cvxpy.Variable or sequence of them, optional
        The variables that move; the others are held at their values. By default all move, or
        those of the first block if a product of variables has no bound in all of them at once.
    auxiliaries : mapping, optional
        Values for any of :attr:`Surrogate.auxiliaries`, in the same form. The bound then holds,
        but need not touch.

    Returns
    -------
    Surrogate
    """
    check_choice("transform", transform, TRANSFORMS)

    def source_of(own: Any) -> _Origin:
        own = cp.Maximize(_real(own)) if isinstance(own, cp.Expression) else own
        own = cp.Problem(own) if isinstance(own, cp.Maximize | cp.Minimize) else own
        return _Origin(own, transform, curvature, block)

    source: _Origin | _Entrywise
    if isinstance(problem, cp.Expression) and problem.size > 1:
        entries = reshaped(problem, (problem.size,))
        source = _Entrywise([source_of(entries[k]) for k in range(problem.size)], problem.shape)
    else:
        source = source_of(problem)
    found = source.touched(chosen := Chosen({} if auxiliaries is None else auxiliaries))
    chosen.check_all_taken(found.auxiliaries)
    return Surrogate(found.expression, found.auxiliaries, transform, source.block, source)


def _real(expression: cp.Expression) -> cp.Expression:
    if expression.is_complex():
        raise FormError("A complex expression has no bound. Take its real part, or its modulus.")
    return reshaped(expression, ())


class _Origin:
    """What a surrogate was made of. The subproblem is built when it is first asked for."""

    def __init__(self, problem: cp.Problem, transform: str, curvature: str, block: Any) -> None:
        self.problem, self.transform, self.curvature, self.block = (
            problem,
            transform,
            curvature,
            block,
        )
        self._held_values: list[Any] = []
        self._is_live = False  # whether the subproblem has parameters for its coefficients

    def touched(self, chosen: Chosen) -> Transformed:
        return reads_a_problem(lambda _: self._touched(chosen))(self.problem)

    def _touched(self, chosen: Chosen) -> Transformed:
        model = read(self.problem)
        model.tree.check_parameters()
        point = model.layout.complete()
        if self.block is None:
            whole = view_of(model, point)
            self.block = (
                model.layout.variables if has_joint_bound(whole.model) else whole.blocks()[0]
            )
        others = [*model.layout.variables, *self.problem.parameters()]
        model = held(model, _checked_block(model, self.block), point)
        self.block, self.sense = tuple(model.layout.variables), model.sense
        self.view = view_of(model, model.layout.complete())
        self.bounds = bounds_at(self.view.model, self.view.point, self.curvature)
        found = self.bounds.after(self.transform, chosen)
        self.expression = self._signed(found.expression)

        before = self._held_values
        self._held_values = [
            np.copy(x.value) for x in others if not any(x is v for v in self.block)
        ]
        is_as_before = all(map(np.array_equal, before, self._held_values))
        was_live = self._is_live and "_live" in vars(self)
        self._is_live = self.transform == "quadratic" and not (chosen or self.view.roots)
        if is_as_before and was_live and self._is_live:
            self._live.touch(self.view.point)
        else:
            for name in ("_live", "constraints", "subproblem"):
                vars(self).pop(name, None)
        return Transformed(self.expression, found.auxiliaries)

    def _signed(self, bound: cp.Expression) -> cp.Expression:
        return for_cvxpy(self.view.written_back(bound if self.sense > 0 else -bound))

    @cached
    def _live(self) -> Live:
        if self.view.maps:
            raise FormError(f"This problem has no convex subproblem. {self.view.remark}")
        return self.bounds.live()

    @cached
    def constraints(self) -> list[cp.Constraint]:
        written = self.view.written_back
        slacks = [written(x if self._is_live else frozen(x)) for x in self._live.slacks]
        return convex_constraints(self.view.model, slacks, written)

    @cached
    def subproblem(self) -> cp.Problem:
        constraints = self.constraints
        bound = self._signed(self._live.bound) if self._is_live else self.expression
        objective = (cp.Maximize if self.sense > 0 else cp.Minimize)(bound)
        if not all(part.is_dcp() for part in (objective, *constraints)):
            raise FormError(f"After the {self.transform} transform the subproblem is not convex.")
        return ScaledProblem(objective, constraints, Layout(self.block))


class _Entrywise:
    """The sources of an array's entries, column by column."""

    def __init__(self, sources: list[_Origin], shape: tuple[int, ...]) -> None:
        self.sources, self.shape = sources, shape

    @property
    def block(self) -> tuple[cp.Variable, ...]:
        return tuple({v.id: v for source in self.sources for v in source.block}.values())

    def touched(self, chosen: Chosen) -> Transformed:
        found, auxiliaries = [source.touched(chosen) for source in self.sources], dict[str, Any]()
        for name, own in (pair for part in found for pair in part.auxiliaries.items()):
            if isinstance(own, list):
                auxiliaries.setdefault(name, []).extend(own)
        return Transformed(
            reshaped(cp.hstack([x.expression for x in found]), self.shape), auxiliaries
        )


def _checked_block(model: Model, block: cp.Variable | Sequence[cp.Variable]) -> list[cp.Variable]:
    chosen: list[cp.Variable] = list(block) if isinstance(block, list | tuple) else [block]
    known = {variable.id for variable in model.layout.variables}
    if not chosen or not all(isinstance(v, cp.Variable) and v.id in known for v in chosen):
        names = "; ".join(", ".join(v.name() for v in found) for found in blocks_of(model))
        raise OptionError(
            f"block must be a variable of the problem, or a list of them. Its blocks are: {names}."
        )
    return chosen
