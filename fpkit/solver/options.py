"""The options of a solve, checked."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from fpkit.errors import OptionError
from fpkit.solver.result import Progress
from fpkit.transforms.nonhomogeneous import CURVATURES

ALGORITHMS = ("auto", "conventional", "nonhomogeneous", "fast")
STEPS = ("auto", "exact", "projected", "weighted", "multipliers", "conic")


@dataclass(frozen=True)
class Options:
    """See `fpkit.solve`."""

    algorithm: str = "auto"
    curvature: str = "eigenvalue"
    step: str = "auto"
    max_iters: int = 2000
    tol: float = 1e-6
    time_limit: float | None = None
    starts: int = 1
    seed: int | None = 0
    warm_start: bool = True
    solver: str | None = None
    callback: Callable[[Progress], object] | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        check_choice("algorithm", self.algorithm, ALGORITHMS)
        check_choice("curvature", self.curvature, CURVATURES)
        check_choice("step", self.step, STEPS)
        if isinstance(self.max_iters, float) and self.max_iters % 1 == 0:  # as in 1e4
            object.__setattr__(self, "max_iters", int(self.max_iters))
        check_number("max_iters", self.max_iters, Integral, 0)
        check_number("starts", self.starts, Integral, 1)
        check_number("tol", self.tol, Real, 0)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, Real, 0)
        if self.seed is not None:
            check_number("seed", self.seed, Integral, 0)
        if self.solver is not None:
            _check_solver(self.conic_solver)
        if self.callback is not None and not callable(self.callback):
            raise OptionError(f"callback must be a function, not {self.callback!r}.")

    def is_told_to_stop(self, progress: Progress) -> bool:
        """Show the callback an iteration. Only a true that is a boolean stops the solve."""
        answer = self.callback(progress) if self.callback else None
        return answer is True or answer is np.True_

    @property
    def is_inverse_free(self) -> bool:
        return self.algorithm in ("nonhomogeneous", "fast")

    @property
    def is_projected(self) -> bool:
        return self.step == "projected" or self.is_inverse_free

    @property
    def conic_solver(self) -> str:
        return cp.CLARABEL if self.solver is None else str(self.solver).upper()


def reject_unknown(options: Iterable[str]) -> None:
    known = [field.name for field in fields(Options)]
    for name in (name for name in options if name not in known):
        raise OptionError(f"There is no option {name!r}. {_advice(name, known)}")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"There is no {name} {value!r}. {_advice(str(value), list(choices))}")


def check_number(name: str, value: Any, kind: type, least: int) -> None:
    number: Any = value
    if isinstance(value, bool) or not isinstance(value, kind) or not number >= least:
        noun = "a whole number" if kind is Integral else "a number"
        raise OptionError(f"{name} must be {noun} of at least {least}, not {value!r}.")


def _check_solver(name: str) -> None:
    installed = cp.installed_solvers()
    if name in cp.settings.SOLVERS and name not in installed:
        raise OptionError(f"The solver {name} is not installed. These are: {', '.join(installed)}.")
    check_choice("solver", name, installed)


def _advice(given: str, choices: list[str]) -> str:
    nearest = difflib.get_close_matches(given, choices, n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(choices)}."
