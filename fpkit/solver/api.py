"""`solve` and `is_fp`."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from fpkit.bounds.general import general_form
from fpkit.cvxpy_private import undone_on_refusal
from fpkit.errors import FPError, MissingValueError
from fpkit.reading.choices import Choices
from fpkit.reading.entry import reads_a_problem
from fpkit.reading.model import read
from fpkit.solver.audit import audit_if_due
from fpkit.solver.convex import ConvexSolve, goes_to_cvxpy, is_convex
from fpkit.solver.discrete.driver import DiscreteSolve
from fpkit.solver.driver import Solve
from fpkit.solver.options import Options, reject_unknown
from fpkit.solver.planning import prepare
from fpkit.solver.result import Progress, Result
from fpkit.solver.run import Clock


def solve(
    problem: cp.Problem,
    algorithm: str = Options.algorithm,
    *,
    curvature: str = Options.curvature,
    step: str = Options.step,
    max_iters: int = Options.max_iters,
    tol: float = Options.tol,
    time_limit: float | None = None,
    starts: int = Options.starts,
    seed: int | None = Options.seed,
    warm_start: bool = Options.warm_start,
    solver: str | None = None,
    callback: Callable[[Progress], object] | None = None,
    verbose: bool = False,
    **unknown: Any,
) -> Result:
    """Climb to a stationary point of a fractional program, and fill its variables.

    ``problem.solve(method="fp", ...)`` does the same, and returns the value. A convex problem
    gets CVXPY's own answer.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its form is read once; later solves take up new parameter values only.
    algorithm : {"auto", "conventional", "nonhomogeneous", "fast"}
        "auto" is accelerated and never lowers the objective. The others are the paper's
        Algorithms 1, 2 and 3 as printed.
    curvature : {"eigenvalue", "frobenius", "trace"}
        The λ of the nonhomogeneous transform: the largest eigenvalue, or a norm above it.
    step : {"auto", "exact", "projected", "weighted", "conic", "multipliers"}
        Insist on one way of maximising the surrogate.
    max_iters : int
        The most iterations from each start.
    tol : float
        Stop when the stationarity residual is at most this; 0 turns the test off. The conic step
        cannot resolve less than 3e-5.
    time_limit : float, optional
        Seconds for the whole call, checked between iterations, also those of a conic solver.
    starts : int
        Keep the best of this many starts. The first is the variables' values, if they have any.
    seed : int or None
        For the starts that fpkit draws.
    warm_start : bool
        Whether to start from the variables' values where they are set.
    solver : str, optional
        The CVXPY solver: by default Clarabel for conic steps, and CVXPY's choice for a convex
        problem.
    callback : callable, optional
        Called with a :class:`Progress` after each iteration. Return ``True`` to stop.
    verbose : bool
        Print the plan and a table of iterations.

    Returns
    -------
    Result

    Raises
    ------
    FPError
        If the form, the data or an option is refused. The variables keep their values.
    KeyboardInterrupt
        After Ctrl-C, once the best point so far is in the variables.
    """
    reject_unknown(unknown)
    options = Options(
        *(algorithm, curvature, step, max_iters, tol, time_limit),
        *(starts, seed, warm_start, solver, callback, verbose),
    )
    return solved(problem, options)


@reads_a_problem
def solved(problem: cp.Problem, options: Options) -> Result:
    """`solve`, once its options are checked."""
    if goes_to_cvxpy(problem, options):
        with undone_on_refusal(problem, problem.variables()):
            result = ConvexSolve(problem, options, partial(_by_own_steps, problem)).result()
    else:
        result = _by_own_steps(problem, options)
    if options.verbose:
        print(f"\n{result.plan}\n\n{result}\n{result.stop_reason}")
    return result


def _by_own_steps(problem: cp.Problem, options: Options) -> Result:
    """Climb, or search among discrete choices, and check the answer."""
    clock = Clock(options.time_limit)
    with np.errstate(all="ignore"):
        with _without_collection():
            model = read(problem)
            kind = partial(DiscreteSolve, solve=solved) if model.is_discrete else Solve
            call = kind(problem, model, options, clock)
        with undone_on_refusal(problem, model.layout.variables):
            result = call.result()
            if np.isfinite(result.value):
                audit_if_due(problem, model, model.layout.current(), result.value, clock.elapsed())
    return result


@contextmanager
def _without_collection() -> Iterator[None]:
    """What reading makes stays alive, and searching it for cycles would double the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def solve_method(problem: cp.Problem, *arguments: Any, **options: Any) -> float:
    """What ``problem.solve(method="fp")`` calls. A positional argument is the solver."""
    return solve(problem, **dict(zip(["solver"], arguments, strict=False)), **options).value


def is_fp(problem: cp.Problem) -> bool:
    """Whether :func:`solve` accepts the problem's form.

    Parameters
    ----------
    problem : cvxpy.Problem
        Parameters need no values; those that have one are checked as `solve` would check them.

    Returns
    -------
    bool
        To learn why it is false, call `solve` and read the error.
    """
    try:
        return _is_accepted(problem)
    except FPError:
        return False


@reads_a_problem
def _is_accepted(problem: cp.Problem) -> bool:
    if is_convex(problem):
        known = (leaf.value for leaf in problem.constants() + problem.parameters())
        return not any(np.isnan(np.sum(abs(value))) for value in known if value is not None)
    model = read(problem)
    try:
        with np.errstate(all="ignore"):
            prepare(model, Options())
        if model.is_discrete:
            Choices(model)
    except MissingValueError:
        if model.terms is None or None in model.rows:
            general_form(model)
    return True
