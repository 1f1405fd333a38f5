"""What every public function that reads a problem needs around it."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, TypeVar, cast

import cvxpy as cp

from fpkit.errors import DataError, FormError, FPError, LimitError
from fpkit.expressions.tree import MAX_DEPTH
from fpkit.reading.model import parameters_as_constants

EntryPoint = TypeVar("EntryPoint", bound=Callable[..., Any])

#: A spelling may double an expression's depth, and CVXPY or a bound takes many calls for a level.
_FRAMES = 40 * MAX_DEPTH


class _DeepStack:
    """Python's recursion limit belongs to the process: the last call to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.users, self.before = threading.Lock(), 0, 0

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.before = sys.getrecursionlimit()
                sys.setrecursionlimit(self.before + _FRAMES)
            self.users += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                sys.setrecursionlimit(self.before)


_deep_stack = _DeepStack()


@contextmanager
def within_limits() -> Iterator[None]:
    """Gives the stack room for the deepest model, and turns exhaustion into a `LimitError`."""
    try:
        with _deep_stack:
            yield
    except RecursionError:
        raise LimitError("The model is nested too deeply for Python's stack.") from None
    except MemoryError:
        raise LimitError("The model needs more memory than is free.") from None


def reads_a_problem(function: EntryPoint) -> EntryPoint:
    """For a function whose first argument is a problem.

    A model is read once for all values of its parameters, and so presumes their signs. Where the
    present values break that, the problem is read as if they had been written as constants.
    """

    @wraps(function)
    def guarded(problem: cp.Problem, *arguments: Any, **options: Any) -> Any:
        with within_limits():
            try:
                return function(problem, *arguments, **options)
            except (DataError, FormError):
                if _has_parameters_with_values(problem):
                    with suppress(FPError), parameters_as_constants(problem):
                        return function(problem, *arguments, **options)
                raise

    return cast(EntryPoint, guarded)


def _has_parameters_with_values(problem: object) -> bool:
    parameters = problem.parameters() if isinstance(problem, cp.Problem) else []
    return bool(parameters) and all(parameter.value is not None for parameter in parameters)
