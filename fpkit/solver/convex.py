"""A convex problem gets CVXPY's own answer, unless the scaled conic step shows that to be wrong."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from fpkit.caching import cached
from fpkit.conic.solvers import SOLVED, ConeProgram
from fpkit.cvxpy_private import forget_solver, record_solution, record_stats
from fpkit.errors import DataError, FormError, FPError, LimitError, SolverError
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.layout import Layout
from fpkit.expressions.tree import Tree
from fpkit.linalg import Array, dense
from fpkit.reductions.attributes import implied
from fpkit.reductions.hulls import is_discrete
from fpkit.solver.audit import flaw
from fpkit.solver.options import Options
from fpkit.solver.result import Plan, Progress, Result
from fpkit.solver.run import Clock

#: Solvers' tolerances are partly absolute, so they are trusted for numbers in this range only.
_ORDINARY = 1e-3, 1e3
#: Outside it first-order solvers crawl, so a program of at most this many rows goes to Clarabel.
_FEW_ROWS = 2000
_REASONS = {
    cp.OPTIMAL: "the solver {} found the optimum",
    cp.OPTIMAL_INACCURATE: "the solver {} came near the optimum, but missed its tolerances",
    cp.INFEASIBLE: "no point meets the constraints",
    cp.UNBOUNDED: "the objective grows without bound",
    cp.USER_LIMIT: "the solver {} reached time_limit, or a limit of its own",
}


def is_convex(problem: cp.Problem) -> bool:
    """Whether CVXPY proves it so."""
    return bool(
        isinstance(problem, cp.Problem)
        and problem.objective.is_dcp()
        and all(constraint.is_dcp() for constraint in problem.constraints)
        and problem.variables()
        and not is_discrete(problem.variables(), problem.constraints)
    )


def goes_to_cvxpy(problem: cp.Problem, options: Options) -> bool:
    wanted = options.step in ("auto", "conic") and not options.is_inverse_free
    return wanted and options.max_iters > 0 and is_convex(problem)


@dataclass
class _Solved:
    """CVXPY's. It is `sound` if its point has passed the audit."""

    solution: Solution
    solver: str
    sound: bool = False

    @property
    def status(self) -> str:
        return str(self.solution.status)


class ConvexSolve:
    """`climb` solves the problem by fpkit's own steps, with the options that it is given."""

    def __init__(
        self, problem: cp.Problem, options: Options, climb: Callable[[Options], Result]
    ) -> None:
        self.problem, self.options, self.climb = problem, options, climb
        self.clock = Clock(options.time_limit)
        self.sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
        self.layout = Layout(problem.variables())
        self.tree: Tree | None = None

    def result(self) -> Result:
        problem = self.problem
        with suppress(FormError, DataError):  # CVXPY reads more than fpkit does
            tree = Tree.of(problem.objective.expr, problem.constraints)
            tree.check_parameters()
            self.tree = tree
        with np.errstate(all="ignore"):
            answer = self._ask_cvxpy()
            if answer is None:
                return self._with_stats(self.climb(self._own_options()))
            if self.tree and not self._is_trusted(answer):
                own = self._second_opinion(answer)
                if own is not None:
                    return self._announced(self._with_stats(own))
            return self._announced(self._adopted(answer))

    @cached
    def is_ordinary(self) -> bool:
        leaves = (*self.tree.constants, *self.tree.parameters) if self.tree else ()
        sizes = (size for leaf in leaves if (size := _largest(leaf.value)))
        return all(_ORDINARY[0] <= size <= _ORDINARY[1] for size in sizes)

    def _ask_cvxpy(self) -> _Solved | None:
        solver = self.options.solver and self.options.conic_solver
        if any(parameter.value is None for parameter in self.problem.parameters()):
            return None
        try:
            program = ConeProgram(self.problem, solver)
            crawls = program.solver in (cp.SCS, cp.OSQP) and not (solver or self.is_ordinary)
            if crawls and program.rows <= _FEW_ROWS:
                program = ConeProgram(self.problem, cp.CLARABEL)
            solution = self._solution(program)
        except (LimitError, MemoryError, RecursionError):
            raise
        except Exception:  # CVXPY fails on some convex problems, and in many ways
            return None
        finally:
            forget_solver(self.problem)
        if solution.status in cp.settings.ERROR or np.isnan(solution.opt_val):
            return None
        return _Solved(solution, program.solver)

    def _solution(self, program: ConeProgram) -> Solution:
        """First-order solvers stop at five digits. They go on from there, if that is quick."""
        end = self.clock.deadline
        settings: dict[str, int]
        if program.solver == cp.OSQP:
            rough, settings = None, {"polishing": False}  # which prints
        elif (rough := program.solve({}, end)).status in SOLVED and program.solver == cp.SCS:
            settings = {"max_iters": max(2000, 2 * rough.attr[cp.settings.NUM_ITERS])}
        else:
            return rough
        fine = program.solve({"eps_abs": 1e-9, "eps_rel": 1e-9, **settings}, end, warm=True)
        return fine if fine.status == cp.OPTIMAL else rough or program.solve({}, end)

    def _is_trusted(self, answer: _Solved) -> bool:
        ordinary = self.is_ordinary
        if answer.status not in cp.settings.SOLUTION_PRESENT:
            return ordinary and answer.status in (cp.INFEASIBLE, cp.UNBOUNDED)
        answer.sound = not self._flaw(answer, 1e-6, least_size=float(ordinary))
        moderate = _largest(self._point(answer)) <= 10 * _ORDINARY[1]
        return answer.sound and ordinary and moderate and answer.status == cp.OPTIMAL

    def _second_opinion(self, answer: _Solved) -> Result | None:
        """fpkit's own result, if it is to be preferred."""
        options = replace(self._own_options(), callback=None, verbose=False, starts=1)
        if answer.sound:  # a doubt is worth only so much time
            patience = max(10 * self.clock.elapsed(), 10.0)
            if options.time_limit is None or patience < options.time_limit:
                options = replace(options, time_limit=patience)
        try:
            own = self.climb(options)
        except FPError:
            self._demote(answer)
            return None
        if own.status == cp.UNBOUNDED and answer.status != cp.INFEASIBLE:
            return own
        if answer.sound:
            theirs = self._value(answer)
            gain = self.sense * (own.value - theirs) / (abs(theirs) or 1.0)
            settles = own.status == cp.OPTIMAL and answer.status != cp.OPTIMAL
            return own if gain > (-1e-6 if settles else 1e-7) else None
        if own.status == cp.OPTIMAL or (
            answer.status in cp.settings.SOLUTION_PRESENT and self._flaw(answer, 1e-3, 1.0)
        ):
            return own
        if own.status == cp.INFEASIBLE and answer.status != cp.INFEASIBLE:
            return own
        if answer.status == cp.INFEASIBLE and np.isfinite(own.value):
            return own
        self._demote(answer)
        return None

    def _demote(self, answer: _Solved) -> None:
        """An answer that failed the audit is all there is: it is inaccurate, or of no use."""
        if answer.sound or answer.status not in cp.settings.SOLUTION_PRESENT:
            return
        if found := self._flaw(answer, 1e-3, 1.0):
            raise SolverError(
                f"The solver {answer.solver} ended with the status {answer.status}, but {found}."
            )
        if answer.status == cp.OPTIMAL:
            answer.solution.status = cp.OPTIMAL_INACCURATE

    def _own_options(self) -> Options:
        return replace(self.options, step="conic", time_limit=self.clock.left())

    def _point(self, answer: _Solved) -> Array:
        point = np.empty(self.layout.size)
        for variable in self.layout.variables:
            found = dense(answer.solution.primal_vars[variable.id])
            self.layout.value(variable, point)[...] = found.reshape(variable.shape, order="F")
        return point

    def _flaw(self, answer: _Solved, tolerance: float, least_size: float) -> str | None:
        attributes = [c for variable in self.layout.variables for c in implied(variable)]
        objective, constraints = self.problem.objective.expr, self.problem.constraints + attributes
        point, value = self._point(answer), answer.solution.opt_val
        return flaw(objective, constraints, self.layout, point, value, tolerance, least_size)

    def _value(self, answer: _Solved) -> float:
        """The objective at the point, as in CVXPY, unless that lies just outside its domain."""
        if self.tree and answer.status in cp.settings.SOLUTION_PRESENT:
            values = Evaluator(self.layout).at(self._point(answer))
            if np.isfinite(value := values.number(self.problem.objective.expr)):
                return value
        return float(answer.solution.opt_val)

    def _adopted(self, answer: _Solved) -> Result:
        """Leave the answer in the problem, as CVXPY would."""
        value, status = self._value(answer), answer.status
        record_solution(self.problem, answer.solution, answer.solver, value)
        solved = status in cp.settings.SOLUTION_PRESENT
        reason = _REASONS.get(status, "the solver {} ended with the status " + status)
        return Result(
            value=value,
            status=status,
            stop_reason=reason.format(answer.solver),
            history=np.full(2 * solved, value),
            times=np.full(2 * solved, self.clock.elapsed()),
            stationarity=self._slackness(value) if solved else np.nan,
            plan=Plan(self.options.algorithm, (), "conic", "none", "the problem is convex"),
            start_values=np.full(self.options.starts, value),
            phases=(("CVXPY", 1),) * solved,
        )

    def _slackness(self, value: float) -> float:
        """The gap that the inequalities' dual values leave, as a share of their terms' sizes."""
        gap, size = 0.0, abs(value)
        for constraint in self.problem.constraints if self.tree else ():
            if type(constraint) is cp.constraints.Inequality and constraint.dual_value is not None:
                small, large = (dense(side.value).real for side in constraint.args)
                price = np.abs(constraint.dual_value)
                gap += np.nansum(price * np.abs(large - small))
                size += np.nansum(price * (np.abs(small) + np.abs(large)))
        return float(gap / max(size, _ORDINARY[0]))

    def _with_stats(self, own: Result) -> Result:
        record_stats(self.problem, self.options.conic_solver, self.clock.elapsed(), own.iterations)
        return own

    def _announced(self, result: Result) -> Result:
        if self.options.callback and result.iterations:
            self.options.callback(Progress(result.iterations, result.value, result.times[-1], 0))
        return result


def _largest(value: Array) -> float:
    return float(np.max(abs(value))) if np.size(value) else 0.0
