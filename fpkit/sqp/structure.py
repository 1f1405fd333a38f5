"""What SQP needs to know of a program that does not change with its data."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from fpkit import tuning
from fpkit.caching import cached
from fpkit.linalg import Array
from fpkit.program.beamformers import BeamformerBlock, blocks_in
from fpkit.program.joint import Signals, signals_of
from fpkit.program.operations import Divide, Function, Product
from fpkit.program.program import REAL, Program
from fpkit.program.ratios import Ratios
from fpkit.sets.region import Region
from fpkit.sqp.chart import bounded
from fpkit.sqp.sparsity import Groups, groups_of

#: From this footprint or this size on, a product or the whole Hessian may start BLAS's threads.
_THREADED_FOOTPRINT, _THREADED_SIZE = 1000, 60

_RATIOS = Divide(), Function("log"), Function("log1p")


@dataclass(frozen=True, eq=False)
class Structure:
    """A program, the parts of its curvature, and how much effort they are worth."""

    program: Program
    spans: list[slice]  # of the variables
    is_convex: bool  # the region
    nonneg: Array
    #: Beside positions, the real parts of the complex entries: see `sqp/polar.py`.
    turning: Array | None
    #: Gives the coordinates' sizes in a drawn start.
    sizes: Callable[[], Array]
    #: Whether the program's constraints are linearised, or left to an augmented Lagrangian.
    linearises: bool = True
    #: The reading of `perf_counter` after which no subproblem is worth solving exactly.
    deadline: float = np.inf

    @cached
    def constraint_count(self) -> int:
        """The number of slacks and gaps that are linearised."""
        return (self.program.outputs.shape[0] - 1) * self.linearises

    @cached
    def rows(self) -> int:
        """How many of those get a gradient. No more can hold the point than it has coordinates."""
        most = tuning.SPARE_ROWS + self.program.size + np.count_nonzero(self.program.equalities)
        return int(most) if self.constraint_count > 2 * most else self.constraint_count

    @cached
    def blocks(self) -> list[BeamformerBlock]:
        return blocks_in(self.program)

    @cached
    def groups(self) -> list[Groups]:
        return groups_of(self.program)

    @cached
    def signals(self) -> list[Signals]:
        is_joint = self.program.has_products or not self.is_convex
        return signals_of(self.program) if is_joint and not self.groups else []

    @cached
    def powers(self) -> Array:
        """The coordinates that move by factors: under constraints, the nonnegative ones in ratios.

        In their logarithms, floors on SINRs are convex and hardly curved.
        """
        powers, program, in_ratios = np.zeros(self.program.size, bool), self.program, set[int]()
        for number, stage in reversed(program.stages.items()) if self.constraint_count else ():
            is_ratio = stage.operation in _RATIOS or isinstance(stage.operation, Ratios)
            for feed in (feed for operand in stage.operands for feed in operand.feeds):
                if is_ratio or number in in_ratios:
                    in_ratios.add(feed.stage)
                is_direct = stage.operation in _RATIOS or (
                    stage.operation == Product()
                    and number in in_ratios
                    and not all(o.moves for o in stage.operands)
                )
                if feed.stage == REAL and is_direct:
                    powers[program.coordinates(REAL, feed.gather.columns)] = True
        powers &= self.nonneg
        for groups in self.groups:
            powers[groups.coordinates] = False
        return np.flatnonzero(powers)

    def takes_newton(self, iteration: int, batch: int) -> bool:
        """Whether to find the whole Hessian: for few powers, or once L-BFGS has cost as much.

        Far from a solution a dear Hessian gains little. So the two then take turns, each of which
        is twice as long as the last.
        """
        size, work = self.program.size, self.program.size * self.program.footprint
        if self.groups or size > tuning.NEWTON_UNKNOWNS or not self.linearises:
            return False
        if 0 < size // 2 <= self.powers.size and size <= tuning.NEWTON_POWERS:
            return True
        cost = work / tuning.ITERATION_NUMBERS + (size / tuning.ITERATION_ORDER) ** 3
        least, factor = (
            tuning.NEWTON_WAIT_IF_CONSTRAINED if self.constraint_count else tuning.NEWTON_WAIT
        )
        crowding = 9 * batch / (8 + batch)  # a batch shares the overhead, but not the Hessians
        wait, turn = max(least, factor * cost) * crowding, tuning.NEWTON_TURN
        while cost > tuning.DEAR_NEWTON and iteration >= wait + turn:
            iteration, wait, turn = iteration - int(wait + turn), 2 * wait, 2 * turn
        return iteration >= wait and batch * work <= tuning.NEWTON_NUMBERS

    @property
    def threads(self) -> int:
        """How many an iteration can use; zero if it is so small that BLAS can be left alone."""
        program = self.program
        own = program.fused.threads if program.fused else program.footprint > _THREADED_FOOTPRINT
        return int(own or program.size > _THREADED_SIZE)

    @property
    def pairs(self) -> int:
        """Those that L-BFGS keeps: more for more unknowns, until they cost a gradient."""
        size = self.program.size
        return max(
            tuning.FEWEST_PAIRS, min(size // 3, tuning.MOST_PAIRS, tuning.PAIR_NUMBERS // size)
        )

    @cached
    def period(self) -> int:
        """The iterations for which one curvature serves. It serves longer if it costs more."""
        if self.program.fused:
            return 1
        gradient = sum(prod(block.shape) * block.rows for block in self.blocks)
        iteration = tuning.ITERATION_OVERHEAD + (1 + self.rows) * gradient
        worth = round(sum(block.cost for block in self.blocks) / iteration)
        steady = 1 if self.constraint_count or self.groups else tuning.CURVATURE_PERIOD
        return max(steady, min(worth, tuning.LONGEST_PERIOD))

    def renews_curvature(self, iteration: int) -> bool:
        """Whether it is found anew: in each period, and before the first at powers of two."""
        if self.constraint_count and self.period == 1 and iteration > tuning.SETTLING_ITERATIONS:
            return iteration % tuning.SETTLED_PERIOD == 0
        return (
            iteration % self.period == 0 if iteration >= self.period else iteration.bit_count() < 2
        )

    def set_constraints(self, region: Region) -> int:
        """Those that the region adds. Without others, its faces hold the point instead."""
        return self.constraint_count and region.limit_count + bounded(region, self.powers).size

    def load(self, region: Region) -> int:
        """About as many numbers as SQP holds for each member of its batch."""
        program = self.program
        gradients = 1 + self.rows + sum(part.reals for part in self.signals)
        gradients += self.takes_newton(0, 1) * program.size
        vectors = self.constraint_count - self.rows + self.set_constraints(region) + 2 * self.pairs
        return gradients * program.footprint + vectors * program.size

    def batch_size(self, region: Region) -> int:
        return max(1, tuning.BATCH_NUMBERS // self.load(region))
