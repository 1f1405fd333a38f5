"""`solve_batch`."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from fpkit.reading.entry import within_limits
from fpkit.reading.model import read
from fpkit.solver.api import solved
from fpkit.solver.batch.draws import Draws
from fpkit.solver.batch.driver import Batch
from fpkit.solver.batch.result import BatchResult
from fpkit.solver.options import Options, reject_unknown


@within_limits()
def solve_batch(
    problem: cp.Problem,
    draws: Mapping[cp.Parameter, ArrayLike],
    *,
    progress: bool = True,
    **options: Any,
) -> BatchResult:
    """Solve a problem for each draw of its parameters, all draws together where possible.

    Each draw gets the answer that :func:`solve` would give it from the variables' present values. A
    draw that cannot be solved fails alone. The variables, the parameters and the problem's status
    are left as they were.

    Parameters
    ----------
    problem : cvxpy.Problem
    draws : mapping
        From parameters to arrays of shape (draws, \\*parameter.shape). Other parameters keep their
        values.
    progress : bool
        Show a progress bar once the call has taken two seconds.
    **options
        Those of :func:`solve`. `time_limit` is for the whole call.

    Returns
    -------
    BatchResult

    Raises
    ------
    FPError
        If the form, an option or an array's shape is refused.
    """
    reject_unknown(options)
    return Batch(
        problem, Draws(read(problem), draws), Options(**options), solved, progress
    ).result()
