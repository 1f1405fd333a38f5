"""A program at a batch of points: its values, its gradients and its curvature."""

from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from fpkit.linalg import EPS, Array, Index
from fpkit.program.operands import Operand
from fpkit.program.operations import Copy, Memo, Multiply, Operation, Product
from fpkit.program.program import COMPLEX, FIRST, REAL, Instance, Stage
from fpkit.sets.region import Region

#: For an operation, what takes its memo, an operand's position and its gradient to that operand's.
Rules = Callable[[Operation], Callable[[Memo, int, Array], Array]]


class Gradients(NamedTuple):
    point: Array  # (..., batch, size)
    kinks: Array  # (..., batch, kinks)
    stages: dict[int, Array]

    def row(self, index: int) -> "Gradients":
        """Those of one of several weighted sums."""
        stages = {number: gradient[index] for number, gradient in self.stages.items()}
        return Gradients(self.point[index], self.kinks[index], stages)


class Evaluation:
    """A program at points of shape (batch, size)."""

    def __init__(self, instance: Instance, points: Array) -> None:
        self.instance, self.program, self.points = instance, instance.program, points
        self.values = values = list(instance.values)
        real, complex_ = self.program.variables
        values[REAL] = points[:, real]
        values[COMPLEX] = np.ascontiguousarray(points[:, complex_]).view(complex)
        self.memos: dict[int, Memo] = {}
        for number, stage in self.program.stages.items():
            if stage.moves:
                operands = [
                    o.value(values) if o.moves else instance.fixed[o] for o in stage.operands
                ]
                value, self.memos[number] = stage.operation.evaluate(*operands)
                values[number] = value.reshape(len(value), -1)
        outputs = self.program.outputs.value(values)
        self.outputs = outputs if len(outputs) == len(points) else outputs.repeat(len(points), 0)

    @property
    def kinks(self) -> Array:
        """Their values, of shape (batch, kinks)."""
        found = [self.values[number] for number in self.program.kink_stages]
        return np.hstack([np.zeros((len(self.points), 0)), *found])

    def replace(self, members: Array, other: "Evaluation") -> None:
        """Take these members from an evaluation of them alone."""
        pairs = [(self.points, other.points), (self.outputs, other.outputs)]
        pairs += zip(self.values, other.values, strict=True)
        for number, memo in self.memos.items():
            pairs += zip(memo, other.memos[number], strict=True)
        for whole, part in pairs:
            if len(whole) == len(self.points):
                whole[members] = part

    def at(self, points: Array, members: Index = slice(None)) -> "Evaluation":
        """At other points, one for each of these members."""
        return Evaluation(self.instance.take(members), points)

    def beside(self, points: Array, members: Array) -> "Evaluation":
        """At points so near that each kink should keep its branch, as differences need it."""
        near = self.at(points, members)
        for number in self.program.kink_stages:
            near.memos[number] = tuple(part[members] for part in self.memos[number])
        return near

    def take(self, members: Array) -> "Evaluation":
        return self.at(self.points[members], members)

    def region(self, shared: Region) -> Region:
        """The members' sets: their own, or else those that they all share."""
        return self.instance.region or shared

    @property
    def fused_memo(self) -> Memo:
        return self.memos[FIRST]

    @property
    def precision(self) -> float:
        """The machine epsilon of the outputs."""
        return self.program.fused.precision(self.fused_memo) if self.program.fused else EPS

    def denominators(self) -> Array:
        """Of shape (batch, count): all the numbers at whose zeros some stage is infinite.

        One that a positive constant keeps from zero, such as a noise power, counts as 1.
        """
        batch, found = len(self.points), [np.zeros((len(self.points), 0))]
        for number in self.program.singular_stages:
            stage = self.program.stages[number]
            own = stage.operation.denominators(self.memos[number])
            if stage.signs is not None:
                fixed = stage.operands[-1].fixed_part(self.values, self.program.moving)
                floors = stage.operation.denominators((fixed, fixed))
                own = np.where(stage.signs & (floors > 0), 1.0, own)
            found.append(np.broadcast_to(own, (batch, own.shape[1])))
        return np.hstack(found)

    def signal_strengths(self) -> list[Array]:
        """Of the first member: the sizes of its numerators and of all that is squared."""
        stages = self.program.stages
        return [
            rows for k, memo in self.memos.items() for rows in stages[k].operation.signals(memo)
        ]

    def gradients(
        self,
        weights: Array,
        held: Array | None = None,
        rule: Rules = attrgetter("gradient"),
    ) -> Gradients:
        """Of the outputs' weighted sums. `weights` has the shape (..., batch, outputs).

        The kinks that are `held` count as variables of their own, and pass nothing on. `rule` gives
        what stands in for an operation's gradient.
        """
        return self.carried_back({self.program.outputs: weights}, weights.shape[:-1], held, rule)

    def carried_back(
        self,
        seeds: dict[Operand, Array],
        shape: tuple[int, ...],
        held: Array | None = None,
        rule: Rules = attrgetter("gradient"),
    ) -> Gradients:
        """From gradients in any operands, whose leading axes have this shape."""
        program, gradients = self.program, dict[int, Array]()
        kinks = np.zeros((*shape, program.senses.size))
        for operand, seed in seeds.items():
            self._feed(gradients, operand, seed)
        for number, stage in self._backwards(gradients):
            gradient = gradients[number]
            if span := program.kink_stages.get(number):
                kinks[..., span] = gradient
                if held is not None and held[:, span].all():
                    continue
                gradient = gradient if held is None else gradient * ~held[:, span]
            shaped = gradient.reshape(gradient.shape[:-1] + stage.shape)
            for position, operand in enumerate(stage.operands):
                if operand.moves:
                    found = rule(stage.operation)(self.memos[number], position, shaped)
                    self._feed(gradients, operand, found.reshape(*gradient.shape[:-1], -1))
        return Gradients(self._on_point(gradients, shape, 1), kinks, gradients)

    def magnitudes(self) -> Array:
        """The outputs as they would be if nothing cancelled in them or in what they pass on."""
        values = list(self.values)
        if fused := self.program.fused:
            return np.abs(self.outputs) + fused.scales(self.fused_memo)
        for number, stage in self.program.stages.items():
            if type(stage.operation) is Copy:
                values[number] = np.atleast_2d(stage.operands[0].magnitude(values))
            elif number in self.program.kink_stages:
                entries, value = self.memos[number]
                sizes = stage.operands[0].magnitude(values).reshape(-1, *entries.shape[1:])
                values[number] = (sizes * (entries == value[..., None])).max(axis=-1)
        return np.broadcast_to(self.program.outputs.magnitude(values), self.outputs.shape)

    def probed(self) -> Array:
        """The probes' values."""
        found = self.program.probes.value(self.values)
        return np.broadcast_to(found, (len(self.points), found.shape[1]))

    def duals(self, gradients: Gradients) -> Array:
        """The gradients in the probes."""
        feeds = (feed for feed in self.program.probes.feeds if feed.stage in gradients.stages)
        found = (feed.gather(gradients.stages[feed.stage]) for feed in feeds)
        return sum(found, np.zeros((len(self.points), *self.program.probes.shape)))

    def curvatures(
        self, gradients: Gradients, stops: set[tuple[int, int]]
    ) -> tuple[Array, dict[int, Array]]:
        """In each coordinate and each stage. None passes the `stops`: (stage, operand) pairs."""
        found: dict[int, Array] = {}
        for number, stage in self._backwards(gradients.stages):
            is_linear = type(stage.operation) in (Product, Multiply) and number not in found
            for position, operand in enumerate(() if is_linear else stage.operands):
                if operand.moves and (number, position) not in stops:
                    inner = self.curvature(number, position, gradients, found)
                    for feed in operand.feeds:
                        if self.program.moving[feed.stage]:
                            part = feed.gather.squared_adjoint(inner)
                            found[feed.stage] = found.get(feed.stage, 0) + part
        return self._on_point(found, (len(self.points),), 1 + 1j), found

    def curvature(
        self, number: int, position: int, gradients: Gradients, outer: dict[int, Array]
    ) -> Array:
        """In one operand of a stage, given the stages' own."""
        stage = self.program.stages[number]
        gradient = gradients.stages[number].reshape(-1, *stage.shape)
        own = outer[number].reshape(gradient.shape) if number in outer else np.zeros(gradient.shape)
        return stage.operation.curvature(self.memos[number], position, gradient, own).reshape(
            len(gradient), -1
        )

    def scales(self, gradients: Gradients) -> Array:
        """The size of a weighted sum's changes, against which all progress is judged.

        It is the most that the sum changes, to first order, when one stage's values double. In a
        fused stage it is the powers of the signals that double.
        """
        if fused := self.program.fused:
            return np.vecdot(np.abs(gradients.stages[FIRST]), fused.scales(self.fused_memo))
        scales = np.vecdot(np.abs(gradients.point), np.abs(self.points))
        for number, stage in self._backwards(gradients.stages):
            if stage.is_real and type(stage.operation) is not Product:
                change = np.vecdot(np.abs(gradients.stages[number]), np.abs(self.values[number]))
                scales = np.maximum(scales, change)
        return scales

    def objective_scales(self) -> Array:
        if fused := self.program.fused:
            return fused.scales(self.fused_memo)[:, 0]
        weights = np.zeros(self.outputs.shape)
        weights[:, 0] = 1
        return self.scales(self.gradients(weights))

    def _backwards(self, gradients: dict[int, Array]) -> Iterator[tuple[int, Stage]]:
        return (pair for pair in reversed(self.program.stages.items()) if pair[0] in gradients)

    def _feed(self, gradients: dict[int, Array], operand: Operand, gradient: Array) -> None:
        gradient = gradient.real if operand.is_real else gradient
        for feed in operand.feeds:
            if self.program.moving[feed.stage]:
                part = feed.gather.adjoint(gradient)
                if self.program.real[feed.stage]:
                    part = part.real
                elif feed.conjugated:
                    part = part.conj()
                gradients[feed.stage] = (
                    gradients[feed.stage] + part if feed.stage in gradients else part
                )

    def _on_point(self, by_stage: dict[int, Array], shape: tuple[int, ...], unit: complex) -> Array:
        if REAL in by_stage and by_stage[REAL].shape == (*shape, self.program.size):
            return by_stage[REAL]
        point = np.zeros((*shape, self.program.size))
        real, complex_ = self.program.variables
        if REAL in by_stage:
            point[..., real] = by_stage[REAL]
        if COMPLEX in by_stage:
            entries = by_stage[COMPLEX] if unit == 1 else unit * by_stage[COMPLEX]
            point[..., complex_] = np.ascontiguousarray(entries, complex).view(float)
        return point
