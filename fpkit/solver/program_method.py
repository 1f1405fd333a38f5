"""The method for a program: MM steps while they gain well, if there is a maximiser, then SQP."""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from itertools import compress

import numpy as np

from fpkit import tuning
from fpkit.assembly.downlinks import DownlinkForm, downlink_form
from fpkit.assembly.programs import Compiled
from fpkit.caching import cached
from fpkit.linalg import Array
from fpkit.program.evaluation import Evaluation
from fpkit.program.matched_filter import matched_filter, zero_forcing
from fpkit.program.program import Instance, Program
from fpkit.program.sums.matrix_stage import MatrixSums, SingleFirst
from fpkit.program.sums.regression import Downlink
from fpkit.reading.model import Model
from fpkit.sets.region import Region
from fpkit.sets.stationarity import Stationarity
from fpkit.solver.conic_method import Certified, ConicRescue
from fpkit.solver.conic_steps import ConicSteps
from fpkit.solver.continuation import Continuation, noise_factors
from fpkit.solver.duals import set_duals, with_matrix_duals
from fpkit.solver.iterates import ProgramIterates
from fpkit.solver.method import Begin, Method, Phase
from fpkit.solver.mm_phases import PaperSteps, RestartedSteps, maximised
from fpkit.solver.options import Options
from fpkit.solver.receiver_phase import ReceiverRounds
from fpkit.solver.regrowth import Regrowth
from fpkit.solver.sqp_phases import MultiplierPhase, SqpPhase
from fpkit.solver.weighted_phase import WeightedSteps
from fpkit.sqp.constraints import pressed_kinks
from fpkit.sqp.structure import Structure
from fpkit.steps.base import Step
from fpkit.steps.receivers import InTheReceivers

#: At a point of its own, the subproblem is solved this often: the multipliers shape the curvature.
_ROUNDS = 3


@dataclass(eq=False)
class ProgramMethod(Method[ProgramIterates]):
    """`probes` says where the program has each constraint's dual values, by its position."""

    model: Model
    options: Options
    structure: Structure
    instance: Instance
    region: Region
    probes: dict[Hashable, slice] = field(default_factory=dict)
    maximiser: Step | None = None
    #: What a program of general stages was compiled as, which takes other data too.
    compiled: Compiled | None = None
    #: Gives the conic steps that follow a stall where there is no `maximiser`, if there are any.
    conic: Callable[[], ConicSteps | None] | None = None
    #: Gives the same problem on general stages, which take batches, if that is affordable.
    general: Callable[[], "ProgramMethod | None"] | None = None
    #: The same problem as a downlink if it is one, which has MM steps of its own, and its data.
    form: DownlinkForm | None = None
    downlink: Downlink | None = None

    def __post_init__(self) -> None:
        program = self.structure.program
        self.keeps_incumbent = self.options.algorithm == "auto"
        self.threads = self.structure.threads
        self.has_poles = bool(program.singular_stages)
        self.has_ceiling = program.ceiling < np.inf
        self.matrix_sums = program.fused if isinstance(program.fused, MatrixSums) else None

    def at(self, points: Array) -> ProgramIterates:
        return ProgramIterates(Evaluation(self.instance, points.copy()))

    def phases(self, start: ProgramIterates, chosen: bool) -> list[Begin[ProgramIterates]]:
        options, structure, region = self.options, self.structure, self.region
        if self.compiled and not structure.linearises:
            sizes = np.zeros(structure.program.outputs.shape[0])
            for slack in self.compiled.slacks.values():
                sizes[slack.outputs] = slack.is_logarithmic
            return [partial(MultiplierPhase, structure, region, None, options.tol, sizes[1:])]
        if self.maximiser is None:
            rescues = [self._rescue] * bool(self.conic and len(start.points) == 1)
            sqp: list[Begin[ProgramIterates]] = [
                partial(SqpPhase, structure, region, None),
                *rescues,
            ]
            if self.downlink is None:
                return sqp
            return [self._weighted, *sqp] if options.algorithm == "auto" else [self._weighted]
        common = (self.maximiser, structure.spans, region)
        maximiser = partial(maximised, self.maximiser)
        if options.algorithm != "auto":
            rule = options.curvature if options.is_inverse_free else None
            return [
                partial(PaperSteps, *common, rule=rule, extrapolates=options.algorithm == "fast")
            ]
        if self.matrix_sums is None:
            return [
                partial(RestartedSteps, *common),
                partial(SqpPhase, structure, region, maximiser),
            ]
        sums = self.matrix_sums.sums
        if not structure.linearises:
            limits = np.abs(sums.constants[1:])
            phase = partial(MultiplierPhase, structure, region, maximiser, options.tol, limits)
            return [partial(self._in_single_precision, phase)]
        mm, last = partial(RestartedSteps, *common), partial(SqpPhase, structure, region, maximiser)
        phases: list[Begin[ProgramIterates]] = [partial(self._in_single_precision, mm), last]
        state = MatrixSums.state(start.here.fused_memo)
        noises = noise_factors(state.signal_to_noise()) if chosen else []
        if options.step == "auto" and sums.stack.has_spare_antennas:
            if noises and self._receivers:
                return [partial(self._in_the_receivers, noises), last]
            phases.insert(1, partial(self._in_the_receivers, []))
        return [partial(Continuation, sums, noises, [mm, last]), *phases] if noises else phases

    @cached
    def _receivers(self) -> Downlink | None:
        """The problem as a downlink, if that can be climbed in its receivers."""
        form = downlink_form(self.model, through_sinrs=False)
        downlink = form.filled(self.region) if form else None
        return downlink if downlink and InTheReceivers.fits(downlink) else None

    def _weighted(self, start: ProgramIterates) -> Phase[ProgramIterates]:
        """SQP takes over from slow MM steps only where it can be afforded."""
        assert self.compiled is not None and self.downlink is not None
        structure, is_auto = self.structure, self.options.algorithm == "auto"
        logarithms = np.full(structure.program.equalities.size + 1, -1)
        for position, slack in self.compiled.slacks.items():
            if slack.is_logarithmic:
                logarithms[slack.outputs] = np.r_[self.probes[position]]
        hands_over = is_auto and structure.load(self.region) <= tuning.MM_ONLY_LOAD
        return WeightedSteps(
            *(structure, self.region, self.downlink, logarithms[1:], start),
            extrapolates=is_auto and not self.downlink.is_tight.all(),
            patience=tuning.MOST_MM_STEPS if hands_over else np.inf,
            is_exact=not is_auto,
        )

    def _in_the_receivers(
        self, noises: list[float], start: ProgramIterates
    ) -> Phase[ProgramIterates] | None:
        is_stiff = noises or MatrixSums.state(start.here.fused_memo).is_stiff
        if not is_stiff or (downlink := self._receivers) is None:
            return None
        precise = self.at(start.points)
        return ReceiverRounds(downlink, self.region, self.structure.deadline, noises, precise)

    def _rescue(self, start: ProgramIterates) -> Phase[ProgramIterates] | None:
        steps = self.conic() if self.conic else None
        return ConicRescue(steps, start) if steps else None

    def _in_single_precision(
        self, begin: Begin[ProgramIterates], start: ProgramIterates
    ) -> Phase[ProgramIterates] | None:
        """The phase, with the evaluations after its start in single precision while that pays."""
        assert self.matrix_sums is not None
        sums, here = self.matrix_sums.sums, copy(start.here)
        if (single := sums.in_single_precision(here.points[0])) is None:
            return begin(start)
        stage = SingleFirst(sums, single, start.values[0])
        here.instance = Program.of_fused(stage, here.program.size).bind()
        return begin(ProgramIterates(here))

    def stationarity(self, iterates: ProgramIterates) -> tuple[Array, Array | None]:
        points, structure = iterates.points, self.structure
        if structure.program.fused and structure.linearises:
            measure = Stationarity(structure.spans, self.region, len(points))
            return measure.residual(points, iterates.gradients(), iterates.scales), None
        phase = self.phases(iterates, chosen=False)[0](iterates)
        assert phase is not None
        for _ in range(_ROUNDS - 1 if structure.constraint_count else 0):
            phase.step(np.zeros(len(points), bool), None)
        return phase.residuals(), phase.multipliers()

    def duals(self, solution: ProgramIterates, multipliers: Array | None) -> dict[Hashable, Array]:
        if isinstance(solution, Certified):
            return {**solution.steps.duals(solution.state)}
        here = solution.here
        weights = _weights(here, None if multipliers is None else multipliers[None])
        lagrangian = here.gradients(weights, pressed_kinks(here)[0])
        probed = here.duals(lagrangian)[0]
        found = {position: probed[span] for position, span in self.probes.items()}
        found = with_matrix_duals(self.model, here.points[0], found)
        of_sets = set_duals(self.model, self.region, here.points[0], lagrangian.point[0])
        if not self.model.roots:
            return found | of_sets
        regrowth = Regrowth(self.model, self.region, here, weights, here.points)
        return found | of_sets | regrowth.multipliers()

    def regrown(
        self, solutions: ProgramIterates, multipliers: Array | None, starts: Array, tol: float
    ) -> tuple[Array, Array]:
        weights = _weights(solutions.here, multipliers)
        regrowth = Regrowth(self.model, self.region, solutions.here, weights, starts)
        return regrowth.regrown(solutions.scales, tuning.REGROWTH_GAIN * tol)

    def probed(self, points: Array) -> dict[Hashable, Array]:
        wanted = {key: span for key, span in self.probes.items() if not isinstance(key, int)}
        values = self.at(points).here.probed() if wanted else points
        return {key: values[:, span] for key, span in wanted.items()}

    @property
    def takes_batches(self) -> bool:
        fused = self.structure.program.fused
        return self.options.algorithm == "auto" and (fused is None or fused.is_batched)

    def batched(self) -> "ProgramMethod | None":
        return self if self.takes_batches else self.general() if self.general else None

    def batch_size(self) -> int:
        return self.structure.batch_size(self.region)

    def may_be_trapped(self, first: ProgramIterates, last: ProgramIterates) -> bool:
        """Steps shrink a numerator only while that pays, so it takes a projection, and an exact
        zero, to fall in. A power at zero keeps its gradient."""
        if self.structure.program.fused and self.matrix_sums is None:
            return False
        pairs = zip(first.signal_strengths(), last.signal_strengths(), strict=True)
        return any((old.any(axis=1) & ~new.any(axis=1)).any() for old, new in pairs)

    def natural_starts(self) -> Array | None:
        if self.downlink is None or (beams := self.downlink.zero_forcing()) is None:
            return None
        return (self.instance.region or self.region).project(
            self.downlink.written(beams, self.region.size)
        )

    def beam_stacks(self) -> list[Array]:
        if self.matrix_sums:
            return self.matrix_sums.sums.beam_stacks()
        return [np.r_[block.index].reshape(*block.shape[:2], -1) for block in self.structure.blocks]

    def mixers(self) -> list[Array]:
        stages, blocks = self.structure.program.stages, self.structure.blocks
        fed = [stages[block.stage].operands[0].moves for block in blocks]
        return [] if all(fed) else list(compress(self.beam_stacks(), fed))

    def matched_filter(self, points: Array, first: bool) -> Array:
        return matched_filter(self.instance, points, every_ratio=first)

    def zero_forcing(self, points: Array) -> Array | None:
        held, is_plain = np.zeros(self.region.size, bool), self.model.is_plain_sum
        for part in () if is_plain else self.region.manifolds.sets:
            held[part.index] = self.structure.program.has_products
        signals = self.structure.signals if held.any() else []
        return zero_forcing(self.instance, points, not is_plain, signals, held)


def _weights(here: Evaluation, multipliers: Array | None) -> Array:
    """Those of the outputs in the Lagrangian."""
    weights: Array = np.ones(here.outputs.shape)
    if multipliers is not None:
        weights[:, 1:] = multipliers[:, : weights.shape[1] - 1]
    return weights
