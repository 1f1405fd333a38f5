"""Plan a solve by three choices.

1. The *constraints* beyond the simple sets are linearised, or get an augmented Lagrangian.
2. The *kernel* is a fused stage for a weighted sum of terms, and general stages for anything else.
3. The *maximiser* of the bound is exact or projected where a fused stage has one. General stages
   have only a conic one, which they keep for where SQP stalls. What no stage computes has no other.
"""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD

from fpkit import tuning
from fpkit.assembly.compiler import Unsupported
from fpkit.assembly.downlinks import DownlinkForm, downlink_form
from fpkit.assembly.programs import Compiled, compiled
from fpkit.assembly.sums import matrix_objective, matrix_sum, power_sum
from fpkit.bounds.ranges import Ranges
from fpkit.errors import FormError, LimitError, OptionError
from fpkit.expressions.describe import describe
from fpkit.program.program import Program
from fpkit.program.ratios import Ratios
from fpkit.program.sums.matrix_stage import MatrixSums
from fpkit.program.sums.stage import FusedStage
from fpkit.program.sums.terms import Kind
from fpkit.reading.blocks import blocks_of
from fpkit.reading.groups import slack_terms
from fpkit.reading.model import Model, eliminated, in_roots, in_span
from fpkit.reading.terms import Terms
from fpkit.sets.arcs import Arcs
from fpkit.sets.orthonormal import Orthonormal
from fpkit.sets.region import Region
from fpkit.solver.conic_method import conic_method, transforms_of
from fpkit.solver.conic_steps import ConicSteps
from fpkit.solver.hopping import positions_of
from fpkit.solver.method import Method
from fpkit.solver.options import Options
from fpkit.solver.program_method import ProgramMethod
from fpkit.solver.result import Plan
from fpkit.solver.run import Clock
from fpkit.solver.sizes import drawn_sizes
from fpkit.solver.starts import Starts
from fpkit.sqp.structure import Structure
from fpkit.steps.base import Step
from fpkit.steps.exact import ExactStep
from fpkit.steps.projected import ProjectedStep
from fpkit.steps.separable import SeparableStep
from fpkit.steps.warm import WarmStep

#: The most numbers that SQP may hold for the gradients of its constraints.
MOST_LOAD = 60_000_000

_ASKED = "you asked for it"
_ACCELERATIONS = {
    "auto": "restarted extrapolation, then quasi-Newton steps",
    "fast": "Nesterov's extrapolation",
}


class Setup(NamedTuple):
    """A plan, and the method that carries it out."""

    plan: Plan
    method: Method


class Sums(NamedTuple):
    """The objective and each entry of each constraint as sums, and where each constraint is."""

    groups: list[Terms]
    positions: dict[Hashable, slice]


def prepare(model: Model, options: Options, clock: Clock | None = None) -> Setup:
    """Raises an `FPError` if the problem, its data or the options do not fit.

    Each choice gives what it has chosen, or in words what stands in its way.
    """
    model.tree.check_parameters()
    if options.is_inverse_free and options.step not in ("auto", "projected"):
        raise OptionError(f"The algorithm {options.algorithm!r} takes the projected step only.")
    wanted = "projected" if options.is_inverse_free else options.step
    clock = clock or Clock(None)
    found: Setup | str = _ASKED
    if wanted in ("auto", "exact", "projected", "multipliers"):
        found = _on_a_fused_stage(for_programs(model, options), options, clock, wanted)
    if isinstance(found, str) and wanted in ("auto", "weighted"):
        found = _on_general_stages(for_programs(model, options), options, clock, found)
    if isinstance(found, str) and wanted in ("auto", "conic"):
        found = _by_conic_steps(model, options, clock, found)
    if isinstance(found, str):
        asked = (
            f"algorithm {options.algorithm!r}" if options.is_inverse_free else f"step {wanted!r}"
        )
        raise OptionError(f"The {asked} does not fit this problem: {found}. Use 'auto'.")
    changes = tuple(change for step in found.method.model.chain for change in step.changes)
    return found._replace(plan=replace(found.plan, changes=changes))


def for_programs(model: Model, options: Options) -> Model:
    """The model in square roots and in the channels' span, as far as the options allow."""
    model = _rooted(model, options)
    is_ours = (
        options.algorithm == "auto" and options.step in ("auto", "weighted") and not options.solver
    )
    antennas = max((1, *variable.shape[:1])[-1] for variable in model.layout.variables)
    pays = antennas >= tuning.SPAN_ANTENNAS_IN_SUMS or model.terms is None or None in model.rows
    return in_span(model) if is_ours and options.max_iters and pays else model


def _rooted(model: Model, options: Options) -> Model:
    """Unless a conic solver is asked for, or has true cones to keep."""
    if options.step == "conic" or (rooted := in_roots(model)) is model:
        return model
    if options.step == "auto" and not options.is_inverse_free:
        has_cones = any(isinstance(c, PSD) for c in rooted.constraints) and all(
            c.is_dcp() for c in model.constraints if isinstance(c, PSD)
        )
        if options.solver or has_cones or _is_convex(model):
            return model
    return rooted


def as_it_ran(plan: Plan, phases: Iterable[str]) -> Plan:
    """The plan with the accelerations that the phases really used."""
    first = plan.acceleration.partition(", then")[0]
    words = {
        "continuation": "continuation in the noise",
        "L-BFGS SQP": "quasi-Newton steps",
        "augmented Lagrangian": "quasi-Newton steps",
        "L-BFGS in the receivers": "quasi-Newton steps in the auxiliaries",
        "Newton SQP": "Newton steps",
        "conic MM": first if plan.step == "conic" else "conic steps",
    }
    used = dict.fromkeys(words.get(name, first) for name in phases)
    used.pop("none", None)
    return replace(plan, acceleration=", then ".join(used) or "none")


def _on_a_fused_stage(model: Model, options: Options, clock: Clock, wanted: str) -> Setup | str:
    if isinstance(sums := _constraints(model, options, wanted), str):
        return sums
    if wanted == "auto" and options.algorithm == "auto" and not (options.solver or sums.positions):
        advantage = _advantage_of_general_stages(model, sums.groups[0])
        if advantage and not isinstance(
            found := _on_general_stages(model, options, clock, advantage), str
        ):
            return found
    if isinstance(stage := _fused_stage(model, sums), str):
        return stage
    region = model.region
    if isinstance(choice := _maximiser(region, stage, options, bool(sums.positions)), str):
        return choice
    (maximiser, reason), program = choice, Program.of_fused(stage, model.layout.size)
    structure = _structure(model, program, region, clock, linearises=not sums.positions)
    method = ProgramMethod(
        model, options, structure, program.bind(), region, sums.positions, maximiser
    )
    is_small = isinstance(stage, MatrixSums) and not stage.sums.stack.is_large
    if is_small and options.algorithm == options.step == "auto" and not sums.positions:
        method.general = cache(partial(_for_batches, model, options, clock))
    transforms = transforms_of(
        {kind for terms in sums.groups for kind in terms.kinds}, maximiser.name
    )
    acceleration = _ACCELERATIONS.get(options.algorithm, "none")
    plan = Plan(options.algorithm, transforms, maximiser.name, acceleration, reason, kernel="fused")
    if sums.positions:
        reason = f"the constraints are sums of terms, whose weights the {plan.step} step can take"
        plan = replace(plan, step="multipliers", acceleration="quasi-Newton steps", reason=reason)
    return Setup(
        replace(plan, constraints="multipliers" if sums.positions else "projection"), method
    )


def _constraints(model: Model, options: Options, wanted: str) -> Sums | str:
    """A fused stage needs sums of terms, and takes constraints through multipliers alone."""
    terms, others = model.terms, model.other_constraints
    if terms is None:
        return "the objective is more than a sum of rates, traces and quadratics"
    is_large = wanted == "auto" and model.layout.size > tuning.MANY_UNKNOWNS and not options.solver
    takes_multipliers = bool(others) and options.algorithm == "auto" and not terms.power
    if wanted == "multipliers" and not takes_multipliers:
        return "multipliers need a sum of matrix terms, constraints on such sums, and 'auto'"
    if others and not (takes_multipliers and (is_large or wanted == "multipliers")):
        return f"the constraint {describe(others[0], 4)} has no cheap projection"
    if others and wanted == "auto" and downlink_form(eliminated(model), through_sinrs=True):
        return "its floors and budgets have a small dual problem"
    sums = Sums([terms], {})
    for position in range(len(model.constraints)):
        if position not in model.region.covered:
            if (entries := slack_terms(model, position)) is None:
                return f"{describe(model.constraints[position], 4)} is not a sum of terms"
            sums.positions[position] = slice(len(sums.groups), len(sums.groups) + len(entries))
            sums.groups.extend(entries)
    if wanted == "auto" and model.region.is_convex and not any(t.has_ratios for t in sums.groups):
        return "the problem is convex"
    return sums


def _fused_stage(model: Model, sums: Sums) -> FusedStage | str:
    if sums.positions:
        return MatrixSums(matrix_objective(model.linear, sums.groups))
    if (matrices := matrix_sum(model)) is not None:
        return MatrixSums(matrices)
    return power_sum(model) or "the scalar ratios are not those of power control"


def _advantage_of_general_stages(model: Model, terms: Terms) -> str:
    """Why they are the faster kernel for this sum, if they are."""
    size = model.layout.size
    if model.tree.parameters and size <= tuning.BATCH_UNKNOWNS:
        return "it can also solve for many values of the parameters at once"
    if any(isinstance(part, Orthonormal | Arcs) for part in model.region.sets):
        return f"its curvature follows the {model.region.name}"
    if size <= tuning.FEW_UNKNOWNS or terms.power or not terms.matrix:
        return ""
    barely_interact = len(terms.matrix[0].interference) <= 2
    if len(model.layout.variables) > tuning.MANY_VARIABLES and barely_interact:
        return "many small transmitters are evaluated as one stack"
    parts = (part for term in terms.matrix for part in term.signal + term.interference)
    return "" if all(part.factor.strips for part in parts) else "its maps are applied as products"


def _maximiser(
    region: Region, stage: FusedStage, options: Options, only_rescues: bool
) -> tuple[Step, str] | str:
    """The closed-form step, and why it was chosen."""
    by_projection = f"it needs only products and a projection onto {region.name}"
    if not isinstance(stage, MatrixSums):
        if options.is_projected:
            return SeparableStep(region, options.curvature), by_projection
        return SeparableStep(region), "the surrogate separates by link"
    if options.is_projected:
        return ProjectedStep(region, options.curvature), by_projection
    stack = stage.sums.stack
    exact = (WarmStep if options.algorithm == "auto" and stack.is_large else ExactStep)(
        region, stack
    )
    insisted = not only_rescues and (options.step == "exact" or options.algorithm == "conventional")
    order = max((b.rows for b in exact.shares if b.columns == 1 and not b.is_complex), default=0)
    if exact.fits and (insisted or order <= tuning.EXACT_ORDER):
        return exact, "each column lies in one power ball at most, so one factorisation solves it"
    if insisted and not region.is_convex:
        raise OptionError(
            "The exact step of the algorithm 'conventional' needs convex constraints, and "
            "unit modulus is not. Use 'auto', 'nonhomogeneous' or 'fast'."
        )
    if insisted:
        return "the surrogate has no closed-form maximiser over these constraints"
    why = "a factorisation would be too large" if exact.fits else "no closed form maximises it"
    return ProjectedStep(region, options.curvature), f"{why}, but {region.name} can be projected on"


def _by_conic_steps(model: Model, options: Options, clock: Clock, reason: str) -> Setup:
    """What has no conic bound after all goes to a program, even if that serves its cones badly."""
    try:
        return Setup(*conic_method(model, options, clock, reason))
    except (FormError, LimitError) as refusal:
        if options.step == "auto":
            insisting, why = replace(options, step="weighted"), "the conic step has no bound for it"
            found = _on_general_stages(in_roots(model), insisting, clock, why, is_last=True)
            if isinstance(found, Setup):
                return found
            if isinstance(refusal, FormError) and options.algorithm == "auto":
                raise FormError(f"{refusal} No other step fits either: {found}.") from None
        raise


def _on_general_stages(
    model: Model, options: Options, clock: Clock, reason: str, is_last: bool = False
) -> Setup | str:
    by_itself = options.step == "auto"
    is_auto = options.algorithm == "auto"
    if by_itself and _is_convex(model):
        return "the problem is convex"
    model = eliminated(model)
    region = model.region_within_domain
    try:
        found = compiled(model)
    except Unsupported as obstacle:
        return str(obstacle)
    if found.cones and not is_last:
        return f"{describe(found.cones[0], 4)} must stay in a cone"
    program, structure = found.program, _structure(model, found.program, region, clock)
    form = _as_a_downlink(model, found, structure, is_auto)
    if not (form or is_auto):
        return reason if by_itself else "its MM step needs users who each hear all of a transmitter"
    if not form and _takes_multipliers(structure, region):
        structure = replace(structure, linearises=False)
    method = ProgramMethod(
        model, options, structure, found.instance(), region, found.probes, compiled=found
    )
    method.form, method.downlink = form, form.filled(region) if form else None
    blocks = blocks_of(model) if program.has_products else []
    may_be_conic = by_itself and region.is_convex and len(blocks) < 2
    if may_be_conic and options.solver:
        return "you named a conic solver"
    if (count := structure.constraint_count) and not form and structure.load(region) > MOST_LOAD:
        excess = f"its {count:,} constraints and minima are too many for the weighted step"
        if may_be_conic:
            return excess
        raise LimitError(f"Cannot solve the problem: {excess}.")
    if may_be_conic and model.layout.size <= tuning.CONIC_UNKNOWNS:
        if not _keeps_signs(method, found.unproven_denominators):
            return "the sign of a denominator must be checked over the feasible set"
        method.conic = cache(partial(_conic_steps, model, options, clock))
    operations = (stage.operation for stage in program.stages.values() if stage.moves)
    kinds: set[Kind] = {found.kind for found in operations if isinstance(found, Ratios)}
    kinds |= {term.kind for _, term, _ in form.users} if form else set()
    is_extrapolated = is_auto and form and not form.is_tight.all()
    plan = Plan(
        options.algorithm,
        transforms_of(kinds, "weighted"),
        "weighted",
        _ACCELERATIONS["auto"] if is_extrapolated else "none" if form else "quasi-Newton steps",
        reason,
        tuple(tuple(variable.name() for variable in block) for block in blocks if len(blocks) > 1),
        kernel="general",
        constraints="linearisation" if structure.constraint_count else "projection",
    )
    if not structure.linearises:
        plan = replace(plan, constraints="multipliers")
    return Setup(plan, method)


def _takes_multipliers(structure: Structure, region: Region) -> bool:
    """Whether the sets' constraints, which would be linearised too, far outnumber the rest."""
    program = structure.program
    if program.equalities.any() or (program.senses.size and not program.has_a_plain_minimum):
        return False
    most = max(tuning.MANY_BOUNDS, tuning.LOPSIDED * structure.constraint_count)
    return structure.set_constraints(region) > most


def _as_a_downlink(
    model: Model, found: Compiled, structure: Structure, is_auto: bool
) -> DownlinkForm | None:
    """If it is one whose groups are the program's outputs, and its MM steps will pay."""
    program, count = found.program, structure.constraint_count
    if not count or program.has_products or (form := downlink_form(model, is_auto)) is None:
        return None
    if (form.least, len(form.sums)) != (program.kinks.size, 1 + count):
        return None
    pays = form.is_tight.all() or count * program.footprint > tuning.HEAVY_JACOBIAN
    return form if pays or not is_auto else None


def _conic_steps(model: Model, options: Options, clock: Clock) -> ConicSteps | None:
    try:
        return conic_method(model, options, clock, "")[1].steps
    except (FormError, LimitError):
        return None


def _for_batches(model: Model, options: Options, clock: Clock) -> ProgramMethod | None:
    found = _on_general_stages(model, replace(options, solver=None), clock, "")
    return (
        found.method
        if isinstance(found, Setup) and isinstance(found.method, ProgramMethod)
        else None
    )


def _structure(
    model: Model, program: Program, region: Region, clock: Clock, linearises: bool = True
) -> Structure:
    nonneg, positions = region.bounds()[0] >= 0, positions_of(model)
    nonneg[positions] = False  # which move by steps, and not by factors
    turning = np.flatnonzero(model.layout.is_complex)[::2] if positions.size else None
    spans, sizes = model.layout.spans, cache(partial(drawn_sizes, model, region, is_rough=True))
    return Structure(
        program, spans, region.is_convex, nonneg, turning, sizes, linearises, clock.deadline
    )


def _keeps_signs(method: ProgramMethod, denominators: list[cp.Expression]) -> bool:
    """By the variables' bounds, or else at some draws. A conic solver tests affine ones exactly."""
    model = method.model
    unproven = [node for node in denominators if not Ranges(model).is_nonneg(node)]
    if not unproven or any(map(model.tree.is_affine, unproven)):
        return not unproven
    starts = Starts(method, Options(seed=1), Clock(None))
    with np.errstate(all="ignore"):
        draws = np.array([starts.draw(spread=bool(k % 2)) for k in range(tuning.SIGN_DRAWS)])
        return not np.isnan(method.at(draws).here.outputs).any()


def _is_convex(model: Model) -> bool:
    objective = model.objective
    curved = objective.is_concave() if model.sense > 0 else objective.is_convex()
    return curved and all(constraint.is_dcp() for constraint in reversed(model.constraints))
