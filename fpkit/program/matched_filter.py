"""Directions for a first start: those in which a program's signals grow, or leak least."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fpkit.linalg import Array, modulus_squared, polar
from fpkit.program.beamformers import blocks_in
from fpkit.program.evaluation import Evaluation
from fpkit.program.joint import Signals
from fpkit.program.operands import Operand
from fpkit.program.operations import Divide, Extremum, Memo, Operation, Square
from fpkit.program.preconditioner import Preconditioner
from fpkit.program.program import Instance
from fpkit.program.ratios import Ratios
from fpkit.program.sums.matrix_stage import MatrixSums
from fpkit.program.sums.terms import Kind

Rule = Callable[[Memo, int, Array], Array]
#: The gradients in the signals, and the weights of the stages' curvatures.
Seeds = dict[Operand, Array]
Weights = dict[int, Array]


def matched_filter(instance: Instance, points: Array, every_ratio: bool) -> Array:
    """The gradient of the sum of the signals' singular values, for each member of the batch.

    A signal is a numerator or a square that the objective or a constraint wants large. With
    `every_ratio`, all scalar ratios count as wanted, since a weak one may not be worth having yet.
    """
    if isinstance(fused := instance.program.fused, MatrixSums):
        return fused.sums.matched_filter(points[0])[None]
    here = Evaluation(instance, points.copy())
    seeds = np.zeros(here.outputs.shape)
    seeds[:, : 1 + here.program.equalities.size] = np.append(True, ~here.program.equalities)
    return here.gradients(seeds, rule=partial(_rule, every_ratio)).point


def zero_forcing(
    instance: Instance, points: Array, every_ratio: bool, signals: list[Signals], held: Array
) -> Array | None:
    """(Fᴴ F + η I)⁻¹ times the matched filter, if there are rates; with `every_ratio`, or SINRs.

    F holds the channels behind each rate's matched receiver, in units of its noise, and η is a
    transmitter's beams over its power. The `held` coordinates, such as phases, stay out of it.
    """
    if isinstance(fused := instance.program.fused, MatrixSums):
        forced = fused.sums.zero_forcing(points[0])
        return None if forced is None else forced[None]
    here, blocks = Evaluation(instance, points.copy()), blocks_in(instance.program, shared=True)
    seeds, weights = Seeds(), Weights()
    for number in here.memos:
        operation = here.program.stages[number].operation
        if type(operation) is Ratios and (every_ratio or operation.kind is Kind.RATE):
            _match_receivers(here, number, seeds, weights)
        elif every_ratio and (noises := _noises_of_squares(here, number)) is not None:
            _weigh_squares(here, number, noises, seeds, weights)
    if not seeds:
        return None
    gradients = here.carried_back(seeds, (len(here.points),))
    idle = {
        number: np.zeros_like(here.values[number]) for number in here.memos if number not in weights
    }
    shift = np.ones(here.points.shape)
    for block in blocks:
        beams = block.read(here.points)
        powers = modulus_squared(beams).sum(axis=-1).mean(axis=-1)[..., None, None]
        block.write(shift, np.broadcast_to((1 + 1j) / powers, beams.shape))
    matched = gradients._replace(stages=idle | weights)
    moving = partial(np.multiply, ~held)
    inverse = Preconditioner.at(here, matched, (blocks, signals), shift, shift, moving)
    return inverse(moving(gradients.point))


def _match_receivers(here: Evaluation, number: int, seeds: Seeds, weights: Weights) -> None:
    """Give a stage of terms the bounds that they would have without interference."""
    signal, factor = here.memos[number][:2]
    levels = modulus_squared(factor[..., : factor.shape[-1], :]).sum(axis=-2).mean(axis=-1)
    receivers = polar(signal) / np.sqrt(np.where(levels > 0, levels, 1))[..., None, None]
    here.memos[number] = signal, factor, receivers, receivers
    seeds[here.program.stages[number].operands[0]] = receivers.reshape(len(receivers), -1)
    weights[number] = np.full(receivers.shape[:2], 0.5)


def _weigh_squares(
    here: Evaluation, number: int, noises: Array, seeds: Seeds, weights: Weights
) -> None:
    """The same for SINRs that are written out: each square weighs as the inverse of its noise."""
    stages = here.program.stages
    for position, operand in enumerate(stages[number].operands):
        for feed in operand.feeds:
            shares = np.abs(feed.gather.adjoint(1 / noises))
            weights[feed.stage] = weights.get(feed.stage, 0) + shares / 2
            if not position:
                squared, sent = stages[feed.stage].operands[0], here.memos[feed.stage][0]
                seeds[squared] = seeds.get(squared, 0) + np.sign(sent) * np.sqrt(shares)


def _noises_of_squares(here: Evaluation, number: int) -> Array | None:
    """If this stage divides squares by squares plus positive constants, those constants."""
    stages = here.program.stages
    if type((stage := stages[number]).operation) is not Divide:
        return None
    feeding = (stages.get(feed.stage) for operand in stage.operands for feed in operand.feeds)
    if not all(other and other.moves and type(other.operation) is Square for other in feeding):
        return None
    noises = stage.operands[1].fixed_part(here.values, here.program.moving)
    return np.broadcast_to(noises, here.values[number].shape) if (noises > 0).all() else None


def through_kinks(operation: Operation) -> Rule:
    """The gradients, but a minimum passes its own to all of its arguments."""
    if type(operation) is Extremum:
        return lambda memo, _, gradient: gradient[..., None].repeat(memo[0].shape[-1], -1)
    return operation.gradient


def _rule(every_ratio: bool, operation: Operation) -> Rule:
    if isinstance(operation, Ratios):
        return _numerators
    if type(operation) is Square:
        return lambda memo, _, gradient: np.sign(memo[0]) * (gradient > 0)
    if type(operation) is Divide and every_ratio:
        return lambda memo, position, gradient: np.full(gradient.shape, 1.0 - position)
    return through_kinks(operation)


def _numerators(memo: Memo, position: int, gradient: Array) -> Array:
    if position:
        return np.zeros((len(gradient), *memo[1].shape[1:]))
    wanted = gradient > 0 if gradient.ndim == 2 else np.linalg.trace(gradient).real > 0
    return wanted[..., None, None] * polar(memo[0])
