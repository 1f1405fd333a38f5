"""Choose the transforms, the step and the acceleration for a problem."""

from dataclasses import dataclass
from typing import Any

from fpkit.errors import LimitError, OptionError
from fpkit.model.describe import describe
from fpkit.model.reading import Reading
from fpkit.model.sets.balls import Balls
from fpkit.model.sets.region import Region
from fpkit.model.terms import Kind, Terms
from fpkit.solver.closed_form import ACCELERATORS, ClosedForm
from fpkit.solver.conic_method import ConicMethod
from fpkit.solver.multipliers import Multipliers
from fpkit.solver.options import Options
from fpkit.solver.protocols import Step
from fpkit.solver.result import Plan
from fpkit.steps.exact import ExactStep
from fpkit.steps.projected import ProjectedStep
from fpkit.steps.separable import SeparableStep
from fpkit.steps.warm import WarmStep
from fpkit.transforms.general import GeneralObjective, general_form
from fpkit.transforms.matrix import MatrixObjective
from fpkit.transforms.objectives import closed_form_objective, matrix_objective
from fpkit.transforms.power import PowerObjective

#: Above this many real unknowns, constraints go to multipliers if they can, not to the conic step.
CONIC_COMFORT = 256
#: The most real unknowns that matrix terms may have in a conic step.
CONIC_LIMIT = 8192
#: Written-out maps are dense: above this order an eigendecomposition costs more than it gains.
EXACT_LIMIT = 1500
#: Multiplications in an evaluation: too few for BLAS to use threads, and enough for a block's own.
TINY, WORTH_A_THREAD = 1e4, 2e6


@dataclass(frozen=True)
class Setup:
    """A plan, and the parts that carry it out. `objective` turns points into states."""

    plan: Plan
    method: Any
    objective: Any
    region: Region

    @property
    def parallel_blocks(self) -> int:
        """How many blocks are worth a thread of their own; zero if BLAS can be left as it is."""
        network = getattr(self.method.objective, "network", None)
        if network is None or network.work < TINY:
            return 0
        return len(network.sources) if network.work >= WORTH_A_THREAD * len(network.sources) else 1


def prepare(reading: Reading, options: Options) -> Setup:
    """Raises an `FPError` if the problem, its data or the options do not fit."""
    reading.tree.check_parameters()
    region, others, terms = reading.region, reading.other_constraints, reading.terms
    inverse_free = options.algorithm in ("nonhomogeneous", "fast")
    if options.step not in ("auto", "projected" if inverse_free else options.step):
        raise OptionError(f"The algorithm {options.algorithm!r} takes the projected step only.")
    reason = "you asked for it"
    if options.step != "conic":
        if terms is None:
            reason = "the objective is more than a sum of rates, traces and quadratics"
        elif others:
            if setup := _with_multipliers(reading, terms, options):
                return setup
            reason = f"the constraint {describe(others[0], 4)} has no cheap projection"
        elif not (
            terms.has_ratios or inverse_free or options.step != "auto" or _has_spheres(region)
        ):
            reason = "the problem is convex"
        elif (objective := closed_form_objective(reading)) is None:
            reason = "the scalar ratios are not those of power control"
        elif setup := _closed_form(reading, objective, options):
            return setup
        else:
            reason = "the surrogate has no closed-form maximiser over these constraints"
    if inverse_free or options.step not in ("auto", "conic"):
        asked = f"algorithm {options.algorithm!r}" if inverse_free else f"step {options.step!r}"
        raise OptionError(f"The {asked} does not fit this problem: {reason}. Use 'auto'.")
    return _conic(reading, options, reason)


def _closed_form(
    reading: Reading, objective: MatrixObjective | PowerObjective, options: Options
) -> Setup | None:
    chosen = _step(reading.region, objective, options)
    if chosen is None or options.step == "multipliers" or reading.terms is None:
        return None
    step, reason = chosen
    transforms = _transforms([reading.terms], step)
    plan = Plan(
        options.algorithm, transforms, step.name, ACCELERATORS[options.algorithm][0], reason
    )
    method = ClosedForm(objective, step, reading.layout, options.algorithm, options.curvature)
    return Setup(plan, method, objective, step.region)


def _step(
    region: Region, objective: MatrixObjective | PowerObjective, options: Options
) -> tuple[Step, str] | None:
    projected = options.step == "projected" or options.algorithm in ("nonhomogeneous", "fast")
    asked = f"it needs only products and a projection onto {region.name}"
    if isinstance(objective, PowerObjective):
        if projected:
            return SeparableStep(region, options.curvature), asked
        return SeparableStep(region), "the surrogate separates by link"
    if projected:
        return ProjectedStep(region, options.curvature), asked
    warm = options.algorithm == "auto" and objective.network.is_large
    exact = (WarmStep if warm else ExactStep)(region, objective.network)
    insisted = options.step == "exact" or options.algorithm == "conventional"
    order = max((b.rows for b in exact.shares if b.columns == 1 and not b.is_complex), default=0)
    if exact.fits and (insisted or order <= EXACT_LIMIT):
        return exact, "each column lies in one power ball at most, so one factorisation solves it"
    if insisted:
        if _has_spheres(region):
            raise OptionError(
                "The exact step of the algorithm 'conventional' needs convex constraints, and "
                "unit modulus is not. Use 'auto', 'nonhomogeneous' or 'fast'."
            )
        return None
    why = "a factorisation would be too large" if exact.fits else "no closed form maximises it"
    return ProjectedStep(region, options.curvature), f"{why}, but {region.name} can be projected on"


def _with_multipliers(reading: Reading, terms: Terms, options: Options) -> Setup | None:
    large = reading.layout.size > CONIC_COMFORT and options.solver is None
    needed = large or _has_spheres(reading.region)
    wanted = options.step == "multipliers" or (options.step == "auto" and needed)
    if not wanted or options.algorithm != "auto" or terms.power:
        return None
    groups = [terms]
    for constraint in reading.other_constraints:
        if (rows := reading.slack_terms(constraint)) is None:
            return None
        groups += rows
    if options.step == "auto" and not any(group.has_ratios for group in groups):
        return None
    objective = matrix_objective(reading.linear, groups)
    step, _ = _step(reading.region, objective, Options(curvature=options.curvature))  # type: ignore[misc]
    reason = f"the other constraints are sums of terms, whose weights the {step.name} step can take"
    plan = Plan("auto", _transforms(groups, step), "multipliers", "quasi-Newton steps", reason)
    method = Multipliers(objective, step, reading.layout, options.tol)
    return Setup(plan, method, method, reading.region)


_RULE_NAMES = {
    "squared": "quadratic",
    "reciprocal": "quadratic, on the reciprocal",
    "matrix above": "tangent",
    "dinkelbach": "Dinkelbach",
}


def _conic(reading: Reading, options: Options, reason: str) -> Setup:
    form = general_form(reading)
    if form.grouping.leaves and reading.layout.size > CONIC_LIMIT:
        raise LimitError(
            f"This problem needs the conic step, because {reason}. With {reading.layout.size:,} "
            f"real unknowns in matrix terms it is past that step's limit of {CONIC_LIMIT:,}. Use "
            "power balls, and constraints that ask a sum of rates or traces to be large."
        )
    form.grouping.bind()
    objective = GeneralObjective(form)
    names: list[str] = []
    for bound in form.outline.bounds:
        if bound.rule == "matrix":
            names += _transforms([bound.parts[0].terms], None)
        else:
            names.append(_RULE_NAMES.get(bound.rule, bound.rule))
    accelerated = options.algorithm == "auto" and bool(names)
    plan = Plan(
        options.algorithm,
        tuple(dict.fromkeys(names)),
        "conic",
        "restarted extrapolation" if accelerated else "none",
        reason if names else "the problem is convex",
    )
    method = ConicMethod(objective, options.conic_solver, accelerated)
    return Setup(plan, method, objective, objective.region)


def _transforms(groups: list[Terms], step: Step | None) -> tuple[str, ...]:
    kinds = {term.kind for terms in groups for term in (*terms.matrix, *terms.power)}  # type: ignore[attr-defined]
    used = {
        "lagrangian_dual": Kind.RATE in kinds,
        "quadratic": bool(kinds - {Kind.PENALTY}),
        "nonhomogeneous": step is not None and step.name == "projected",
    }
    return tuple(name for name, is_used in used.items() if is_used)


def _has_spheres(region: Region) -> bool:
    return any(isinstance(part, Balls) and part.tight for part in region.sets)
