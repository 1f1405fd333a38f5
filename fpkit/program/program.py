"""A whole problem as a short list of array operations.

Parts of one kind and depth form one *stage*, so the number of NumPy calls does not grow with the
number of terms. Every value has a leading batch axis: several starts, or several draws of the data.
"""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from fpkit.caching import cached
from fpkit.linalg import Array, Index
from fpkit.program.operands import Operand
from fpkit.program.operations import Antilogarithm, Copy, Extremum, Multiply, Operation, Product
from fpkit.program.sums.stage import FusedStage
from fpkit.sets.region import Region

#: The stages that hold the real and the complex variables, and the real and the complex data.
REAL, COMPLEX, REAL_DATA, COMPLEX_DATA = range(4)
FIRST = 4

_NO_DATA = np.zeros((1, 0))


@dataclass(frozen=True, eq=False)
class Stage:
    operation: Operation
    operands: tuple[Operand, ...]
    shape: tuple[int, ...]
    is_real: bool
    #: For scalar denominators: whether each is a sum of nonnegative parts by its form.
    signs: Array | None = None

    @cached
    def moves(self) -> bool:
        return type(self.operation) is Copy or any(operand.moves for operand in self.operands)


@dataclass(frozen=True, eq=False)
class Program:
    """Its `outputs` are the objective, then the constraints' slacks, then the kinks' gaps.

    A *kink* is a minimum or a maximum, and a gap is the distance of one of its arguments from it.
    `stages` are numbered from `FIRST`, and each uses earlier ones only.
    """

    size: int
    variables: tuple[Index, Index]  # the coordinates of the real ones, and of the complex ones
    stages: dict[int, Stage]
    outputs: Operand
    equalities: Array  # for each slack, whether it must be zero
    kinks: Array  # for each gap, the number of its kink
    #: Copies of the constraints' large sides. The Lagrangian's derivatives in them are the duals.
    probes: Operand
    #: What the objective cannot exceed by its form, as a negated cost cannot exceed zero.
    ceiling: float = np.inf

    @classmethod
    def of_fused(cls, operation: FusedStage, size: int) -> "Program":
        """The program whose only stage this is. All its coordinates count as real variables."""
        sums = operation.count
        stage = Stage(operation, (Operand.whole(REAL, size),), (sums,), is_real=True)
        outputs, none = Operand.whole(FIRST, sums), np.zeros(0, int)
        variables, equalities = (slice(0, size), slice(0, 0)), np.zeros(sums - 1, bool)
        return cls(size, variables, {FIRST: stage}, outputs, equalities, none, outputs)

    @cached
    def fused(self) -> FusedStage | None:
        """Its fused stage, if it has one."""
        operations = (stage.operation for stage in self.stages.values())
        return next((found for found in operations if isinstance(found, FusedStage)), None)

    @cached
    def singular_stages(self) -> list[int]:
        """Those that may be infinite at a finite point."""
        stages = self.stages.items()
        return [k for k, s in stages if s.moves and s.operation.has_poles]

    @cached
    def moving(self) -> list[bool]:
        return [True, True, False, False, *(stage.moves for stage in self.stages.values())]

    @cached
    def real(self) -> list[bool]:
        return [True, False, True, False, *(stage.is_real for stage in self.stages.values())]

    @cached
    def kink_stages(self) -> dict[int, slice]:
        """For each stage of kinks, their numbers."""
        found, count = {}, 0
        for number, stage in self.stages.items():
            if type(stage.operation) is Extremum and stage.moves:
                found[number] = slice(count, count := count + stage.shape[0])
        return found

    @cached
    def senses(self) -> Array:
        """1 for each kink that is a minimum, and −1 for a maximum."""
        stages = [self.stages[number] for number in self.kink_stages]
        parts = [np.full(s.shape, s.operation == Extremum(1)) for s in stages]
        return 2.0 * np.concatenate([np.zeros(0), *parts]) - 1

    @cached
    def is_exponential(self) -> bool:
        """Whether the objective is a multiple of a kink that was taken in logarithms."""
        if not self.kink_stages:
            return False
        sources = [feed.stage for feed in self.outputs.feeds if (feed.gather.rows == 0).any()]
        has_constant = self.outputs.constant is not None and self.outputs.constant[0, 0] != 0
        kinds = {type(self.stages[k].operation) if k >= FIRST else None for k in sources}
        return kinds == {Antilogarithm} and not has_constant

    @cached
    def has_a_plain_minimum(self) -> bool:
        """Whether it has one kink, in which the objective is linear or `is_exponential`."""
        if self.senses.size != 1:
            return False
        feeds = (feed for stage in self.stages.values() for o in stage.operands for feed in o.feeds)
        uses = sum(feed.stage in self.kink_stages for feed in feeds)
        return uses == self.is_exponential

    @cached
    def has_products(self) -> bool:
        """Whether it multiplies two things that both move."""
        products = (s for s in self.stages.values() if type(s.operation) in (Product, Multiply))
        return any(all(operand.moves for operand in stage.operands) for stage in products)

    @cached
    def footprint(self) -> int:
        """The numbers that one evaluation holds."""
        operands = (o for stage in self.stages.values() for o in stage.operands if o.moves)
        held = self.size + sum(prod(operand.shape) for operand in operands)
        return held + (self.fused.cost if self.fused else 0)

    def coordinates(self, stage: int, entries: Array) -> Array:
        """Those of a variable stage's entries; a last axis has the real and imaginary part."""
        return np.r_[self.variables[stage]].reshape(-1, 1 + stage)[entries]

    def bind(self, real: Array = _NO_DATA, complex_: Array = _NO_DATA) -> "Instance":
        """With these data, of shape (batch or 1, count), and all that follows from them alone."""
        values = [np.zeros(0), np.zeros(0), real, complex_]
        fixed: dict[Operand, Array] = {}
        for stage in self.stages.values():
            fixed |= {
                o: np.ascontiguousarray(o.value(values)) for o in stage.operands if not o.moves
            }
            value = np.zeros((1, 0))
            if not stage.moves:
                value = stage.operation.evaluate(*(fixed.pop(o) for o in stage.operands))[0]
            values.append(value.reshape(len(value), -1))
        mixed = [o for stage in self.stages.values() for o in stage.operands if o.moves]
        used = {feed.stage for operand in [*mixed, self.outputs] for feed in operand.feeds}
        kept = [value if k in used else np.zeros((1, 0)) for k, value in enumerate(values)]
        return Instance(self, kept, fixed)


class Instance(NamedTuple):
    """A program with its data."""

    program: Program
    values: list[Array]
    fixed: dict[Operand, Array]
    #: The members' own sets, if their budgets or bounds differ.
    region: Region | None = None
    #: Which of those it was bound with they are, if it was bound with several.
    members: Array | None = None

    def take(self, members: Index) -> "Instance":
        """Some members of the batch."""
        if isinstance(members, slice):
            return self

        def part(array: Array) -> Array:
            return array[members] if len(array) > 1 else array

        fixed = {operand: part(value) for operand, value in self.fixed.items()}
        region = self.region and self.region.take(members)
        own = None if self.members is None else self.members[members]
        return Instance(self.program, list(map(part, self.values)), fixed, region, own)
