"""The verdict of a check."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from fpkit.errors import FPError
from fpkit.linalg import Array


@dataclass(frozen=True, eq=False)
class Check:
    """One line of a :class:`Report`.

    Attributes
    ----------
    name : str
    ok : bool or None
        None if it could not be carried out.
    figures : dict of float
        Margins and gaps, relative to the objective's scale.
    remark : str
        What went wrong, if anything did.
    counterexample : dict or None
        Values of the variables at which a bound fails.
    proved : bool
        Whether interval arithmetic has shown that the bound holds on the whole feasible set.
    """

    name: str
    ok: bool | None
    figures: dict[str, float]
    remark: str = ""
    counterexample: dict[cp.Variable, Array] | None = None
    proved: bool = False

    def __str__(self) -> str:
        verdict = {True: "proved" if self.proved else "ok", False: "FAILED", None: "not run"}[
            self.ok
        ]
        figures = ", ".join(f"{name} {value:.1e}" for name, value in self.figures.items())
        return "\n         ".join(filter(None, [f"{verdict:<8} {self.name}", figures, self.remark]))


def flaws_of(findings: dict[str, Any]) -> str:
    """The findings that are true, as a remark."""
    return "; ".join(finding for finding, found in findings.items() if found)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What :func:`verify`, :func:`verify_bound` and :func:`cross_check` return. Print it.

    Attributes
    ----------
    title : str
    checks : list of Check
    note : str
        What the checks do and do not show.
    region : str
        What part of the feasible set was searched, and what else was compared.
    """

    title: str
    checks: list[Check]
    note: str
    _profile: Callable[[], tuple[Array, dict[str, Array]]] | None = None
    region: str = ""

    @property
    def ok(self) -> bool:
        """Whether every check was carried out and passed."""
        return bool(self.checks) and all(check.ok for check in self.checks)

    @property
    def proved(self) -> bool:
        """Whether every check passed, and every bound was shown to hold on the whole set."""
        return self.ok and all(check.proved for check in self.checks)

    @property
    def counterexample(self) -> dict[cp.Variable, Array] | None:
        """Values of the variables at which the first failing bound fails."""
        return next((c.counterexample for c in self.checks if c.counterexample is not None), None)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        failed = any(check.ok is False for check in self.checks)
        verdict = "passed" if self.ok else "FAILED" if failed else "incomplete"
        lines = [f"{self.title}: {verdict}", *map(str, self.checks), self.region, self.note]
        return "\n".join(filter(None, lines))

    def plot(self, ax: Any = None) -> Any:
        """Draw the objective and its bounds along a line through the point.

        The line leads to the counterexample if there is one.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        import matplotlib.pyplot as plt

        if self._profile is None:
            raise FPError("This report has no bounds to draw. Those of verify and verify_bound do.")
        ax = ax or plt.subplots(layout="constrained")[1]
        steps, curves = self._profile()
        for (name, curve), style in zip(curves.items(), ("-", "--", "-.", ":"), strict=False):
            ax.plot(steps, curve, style, label=name)
        ax.plot(0, next(iter(curves.values()))[len(steps) // 2], "ko")
        ax.set(xlabel="position along the line", ylabel="value")
        ax.legend()
        return ax
