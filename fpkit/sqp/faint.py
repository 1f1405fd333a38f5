"""Units for variables that begin at zero, or so near it that their norms say nothing.

A variable's unit is its norm. Phases that start at 1e-9 would then seem stationary whatever their
gradient, and never move. They take the size that a drawn start would have given them instead.
"""

import numpy as np

from fpkit.linalg import Array, wave
from fpkit.program.evaluation import Evaluation
from fpkit.sets.region import Region
from fpkit.sets.stationarity import LEAST_NORM, Stationarity

#: A size is too large if its least share changes an output by this part of the output's terms.
_MUCH = 1e-2
#: The shares of the drawn size that are tried, from below: far out a periodic function may agree.
_RUNGS = np.logspace(-16, 0, 9)


def faint_norms(here: Evaluation, measure: Stationarity, region: Region, sizes: Array) -> Array:
    """For each member and variable, the norm of `sizes` if its own is far less, and else zero.

    A bound of 1e12 is no size for a variable that matters at 1, so each is tried on the program.
    """
    own, drawn = measure.norms_of(here.points), measure.norms_of(sizes)
    found, is_near = np.zeros(own.shape), np.ones(len(own), bool)
    if not (own < LEAST_NORM * drawn).any():
        return found
    shares, allowed = LEAST_NORM * wave(sizes.size), _MUCH * here.magnitudes()
    for rung in _RUNGS:
        norms = np.where(own < LEAST_NORM * rung * drawn, rung * drawn, 0.0)
        if norms[is_near].any():
            moves = shares * (norms / np.sqrt(measure.counts)).repeat(measure.counts, axis=1)
            aside = here.at(here.region(region).project(here.points + moves))
            is_near &= (np.abs(aside.outputs - here.outputs) <= allowed).all(axis=1)
            found[is_near] = norms[is_near]
    return found
