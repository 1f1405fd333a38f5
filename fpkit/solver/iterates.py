"""A program's evaluation, as the loop sees it."""

import numpy as np

from fpkit.caching import cached
from fpkit.linalg import EPS, Array, Index
from fpkit.program.evaluation import Evaluation
from fpkit.sets.region import Region
from fpkit.solver.method import Iterates
from fpkit.sqp.constraints import violations

#: A denominator has collapsed below this fraction of what it was.
_COLLAPSED = 1e-8


class ProgramIterates(Iterates):
    """A phase may set `scales` and `violations`, if it has found them on its way."""

    def __init__(self, here: Evaluation) -> None:
        self.here, self.points, self.values = here, here.points, here.outputs[:, 0]
        self.is_single = here.precision > EPS

    @cached
    def scales(self) -> Array:
        return self.here.objective_scales()

    @cached
    def violations(self) -> Array:
        if not self.here.program.equalities.size:
            return np.zeros(len(self.points))
        return violations(self.here, self.here.magnitudes()[:, 1:])

    @property
    def are_defined(self) -> Array:
        return np.all(np.isfinite(self.here.outputs), axis=1)

    def gradients(self) -> Array:
        """Those of the objective."""
        weights = np.zeros(self.here.outputs.shape)
        weights[:, 0] = 1
        return self.here.gradients(weights).point

    def moved_to(self, points: Array, members: Index = slice(None)) -> "ProgramIterates":
        return ProgramIterates(self.here.at(points.copy(), members))

    def region(self, shared: Region) -> Region:
        return self.here.region(shared)

    def signal_strengths(self) -> list[Array]:
        return self.here.signal_strengths()

    def have_collapsed(self, earlier: "ProgramIterates") -> Array:
        now, then = self.here.denominators(), earlier.here.denominators()
        return np.any(np.abs(now) < _COLLAPSED * then, axis=1)
