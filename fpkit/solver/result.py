"""What a solve reports."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fpkit.errors import OptionError
from fpkit.linalg import Array


@dataclass(frozen=True)
class Plan:
    """How a problem is solved, and why.

    Attributes
    ----------
    algorithm : str
        The algorithm that was asked for.
    transforms : tuple of str
        The transforms that bound its terms.
    step : str
        ``"exact"``, ``"projected"``, ``"weighted"``, ``"multipliers"`` or ``"conic"``. The
        weighted step gives the terms dual weights, in an MM step or in sequential quadratic
        programming (SQP).
    acceleration : str
        What was done between the steps, or in their place.
    reason : str
        Why this step was chosen.
    blocks : tuple of tuple of str
        If variables are multiplied together, the names of those in each block.
    kernel : str
        What evaluates the problem: ``"fused"`` for a weighted sum of terms in one stage,
        ``"general"`` for a stage for each kind of operation, or ``"cvxpy"``.
    constraints : str
        What keeps the constraints: ``"projection"`` if all are simple sets, and otherwise
        ``"linearisation"``, ``"multipliers"`` or ``"cones"``.
    changes : tuple of str
        The changes of variables that fpkit made, such as ``"Q = gram(root(Q))"``.
    choices : str
        With discrete variables: whether all choices were tried, or how they were searched.
    """

    algorithm: str
    transforms: tuple[str, ...]
    step: str
    acceleration: str
    reason: str
    blocks: tuple[tuple[str, ...], ...] = ()
    kernel: str = "cvxpy"
    constraints: str = "cones"
    changes: tuple[str, ...] = ()
    choices: str = ""

    def __str__(self) -> str:
        rows = {
            "algorithm": self.algorithm,
            "transforms": ", ".join(self.transforms) or "none",
            "step": f"{self.step}: {self.reason}",
            "kernel": f"{self.kernel}, with constraints by {self.constraints}",
            "acceleration": self.acceleration,
            "blocks": "; ".join(", ".join(block) for block in self.blocks),
            "changes": ", ".join(self.changes),
            "choices": self.choices,
        }
        return "\n".join(f"{name:14}{text}" for name, text in rows.items() if text)


@dataclass(frozen=True)
class Progress:
    """What a callback receives after each iteration. The variables then hold the point.

    Attributes
    ----------
    iteration : int
        Counted from 1, within the start.
    value : float
        The objective, as it enters the history.
    time : float
        Seconds since `solve` was called.
    start : int
        Which of the starts this is, counted from 0.
    """

    iteration: int
    value: float
    time: float
    start: int


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of :func:`fpkit.solve`. The point itself is in the variables.

    Attributes
    ----------
    value : float
        The objective at the best feasible point; infinite if there is none, or no bound.
    status : str
        ``"optimal"`` at a stationary point. ``"user_limit"`` if the solve stopped short of one.
        ``"infeasible"`` or ``"unbounded"``. ``"infeasible_inaccurate"`` if no point was found
        that meets the ratio constraints, which is no proof that there is none.
        ``"solver_error"`` if the conic solver failed midway; the best point is kept.
    stop_reason : str
        The same in words, with what to try.
    history : ndarray
        The true objective after each iteration of the best start. Entry 0 is the start. Where
        "auto" passes through worse or infeasible points by design, it holds the best so far.
    times : ndarray
        For each entry of the history, the seconds since the call, compilation included.
    stationarity : float
        A scale-free residual, zero at a stationary point.
    plan : Plan
        The transforms and the step, and why they were chosen.
    start_values : ndarray
        The value reached from each start.
    phases : tuple of (str, int)
        What ran from the best start, in order, with its number of iterations. The names are
        ``"continuation"``, ``"exact MM"``, ``"projected MM"``, ``"weighted MM"``,
        ``"L-BFGS in the receivers"``, ``"conic MM"``, ``"L-BFGS SQP"``,
        ``"Newton SQP"``, ``"augmented Lagrangian"``, ``"local search"``, and
        ``"CVXPY"`` for a convex problem.
    """

    value: float
    status: str
    stop_reason: str
    history: Array
    times: Array
    stationarity: float
    plan: Plan
    start_values: Array
    phases: tuple[tuple[str, int], ...] = ()

    @property
    def iterations(self) -> int:
        """The number of iterations from the best start."""
        return max(len(self.history) - 1, 0)

    @property
    def spread(self) -> float:
        """The distance between the best and the worst value that a start reached."""
        finite = self.start_values[np.isfinite(self.start_values)]
        return float(np.ptp(finite)) if finite.size else 0.0

    def __repr__(self) -> str:
        starts = len(self.start_values)
        spread = f", starts={starts}, spread={self.spread:.3g}" if starts > 1 else ""
        return (
            f"Result(status={self.status!r}, value={self.value:.8g}, "
            f"iterations={self.iterations}, stationarity={self.stationarity:.1e}{spread})"
        )

    def plot(self, ax: Any = None, against: str = "iterations", **style: Any) -> Any:
        """Draw the history.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        against : {"iterations", "time"}
            The horizontal axis.
        **style
            Passed to ``ax.plot``. The label is the algorithm's name unless one is given.

        Returns
        -------
        matplotlib.axes.Axes
        """
        import matplotlib.pyplot as plt

        if against not in ("iterations", "time"):
            raise OptionError(f"against must be 'iterations' or 'time', not {against!r}.")
        ax = ax or plt.subplots(layout="constrained")[1]
        steps = self.times if against == "time" else np.arange(len(self.history))
        ax.plot(steps, self.history, **{"label": self.plan.algorithm, **style})
        ax.set(xlabel="seconds" if against == "time" else "iteration", ylabel="objective")
        ax.locator_params("x", integer=against == "iterations")
        ax.legend()
        return ax
