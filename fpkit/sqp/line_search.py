"""Backtracking along a path from each member of a batch."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fpkit.linalg import Array, Index
from fpkit.program.evaluation import Evaluation


class SearchPath(Protocol):
    """Curves from a batch of points, and the merit function along them."""

    #: The merit's derivative at length zero, and the change in it that rounding can explain.
    derivatives: Array
    rounding: Array

    def trial(self, lengths: Array, members: Index, attempt: int) -> Evaluation:
        """The points of these members, at their lengths."""

    def gains(self, trial: Evaluation, members: Index) -> Array:
        """By how much the merit there exceeds that at the start."""

    def correct(self, trials: Evaluation, lengths: Array, failed: Array, attempt: int) -> Array:
        """Bend some curves by what the trials of all members show, and say which."""


@dataclass(frozen=True)
class Backtracking:
    """Armijo's rule with quadratic interpolation (Nocedal and Wright, section 3.5).

    Attributes
    ----------
    sufficient_increase
        A trial is accepted if it gains this share of what the derivative predicts.
    contraction
        The least and the largest factor by which a trial that fails is shortened.
    most_trials
        A member that has failed so often stays where it is.
    """

    sufficient_increase: float = 1e-4
    contraction: tuple[float, float] = 0.1, 0.5
    most_trials: int = 17

    def search(self, path: SearchPath, lengths: Array) -> tuple[Evaluation, Array]:
        """The points that were accepted, and their lengths. A length of zero is no move."""
        lengths, searching = lengths.copy(), np.ones(lengths.size, bool)
        for attempt in range(self.most_trials + 1):
            members: Index = slice(None) if searching.all() else np.flatnonzero(searching)
            trial = path.trial(lengths[members], members, attempt)
            if isinstance(members, slice):
                found = trial
            else:
                found.replace(members, trial)

            gains, predicted = np.zeros(lengths.size), lengths * path.derivatives
            gains[members] = path.gains(trial, members)
            needed = self.sufficient_increase * np.maximum(predicted, 0) - path.rounding
            failed = searching & (lengths > 0) & ~(gains >= needed)
            corrected = path.correct(found, lengths, failed, attempt)
            if not (searching := failed | corrected).any():
                break
            if attempt + 1 < self.most_trials:
                peak = predicted / (predicted - gains) / 2  # of the parabola through the trial
                factors = np.fmin(np.fmax(peak, self.contraction[0]), self.contraction[1])
                lengths *= np.where(failed & ~corrected, factors, 1.0)
            else:
                lengths[searching] = 0
        return found, lengths
