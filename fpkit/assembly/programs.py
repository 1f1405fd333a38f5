"""A model as a program, and that program with the parameters' values."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD

from fpkit.assembly import functions, term_forms
from fpkit.assembly.compiler import Unsupported
from fpkit.assembly.forms import Form, joined, total
from fpkit.assembly.term_forms import TermCompiler
from fpkit.errors import FormError
from fpkit.expressions.data import Recipe
from fpkit.expressions.describe import describe
from fpkit.expressions.jacobians import numbered
from fpkit.expressions.nodes import is_zero, sides
from fpkit.linalg import Array
from fpkit.program.program import Instance, Program
from fpkit.reading.model import Model, once_per_model
from fpkit.reductions.symmetry import is_hermitian_throughout


class Slack(NamedTuple):
    """Where a program has a constraint's large side less its small one, or their logarithms."""

    outputs: slice
    is_logarithmic: bool


@dataclass(frozen=True, eq=False)
class Compiled:
    """`probes` has the places of those of constraints by position, and of others by key."""

    program: Program
    inputs: tuple[list[Recipe], list[Recipe]]
    probes: dict[Hashable, slice]
    slacks: dict[Hashable, Slack]  # by the constraints' positions
    unproven_denominators: list[cp.Expression]  # that may be negative, for all that it knows
    cones: list[cp.Expression]  # the affine matrices that a conic solver would keep definite
    shapes: dict[Recipe, tuple[int, ...]]  # of the inputs
    nonneg: set[Recipe]  # the inputs that it takes to be so

    def instance(self, values: Callable[[Recipe], Array] | None = None) -> Instance:
        """With the present data, or with the batch of values that `values` gives for a recipe."""
        leaves = []
        for recipes, dtype in zip(self.inputs, (float, complex), strict=True):
            parts = [values(recipe) if values else recipe.value[None] for recipe in recipes]
            count = max(map(len, parts), default=1)
            flat = [np.broadcast_to(_column_major(part), (count, part[0].size)) for part in parts]
            flat = [part.real for part in flat] if dtype is float else flat
            leaves.append(np.concatenate([np.zeros((count, 0), dtype), *flat], axis=1))
        return self.program.bind(*leaves)


def _column_major(batch: Array) -> Array:
    return batch.transpose(0, *range(batch.ndim - 1, 0, -1)).reshape(len(batch), -1)


@once_per_model
def _versions(model: Model) -> list[tuple[Hashable, Compiled]]:
    return []


def compiled(model: Model) -> Compiled:
    """Raises `Unsupported` if the model has a part that no stage computes.

    A program rests on which constraints are sets and on some signs, which parameters may change.
    """
    region = model.region_within_domain
    nonneg = region.bounds()[0] >= 0

    def premises(found: Compiled) -> Hashable:
        signs = tuple(bool(recipe.value.min() >= 0) for recipe in found.inputs[0])
        return frozenset(region.covered), nonneg.tobytes(), signs

    for key, found in (versions := _versions(model)):
        if key == premises(found):
            return found
    found = _compile(model, region.covered, nonneg)
    versions.append((premises(found), found))
    return found


def _compile(model: Model, covered: set[int], nonneg: Array) -> Compiled:
    compiler = TermCompiler(model.linear, functions.RULES | term_forms.RULES, nonneg)
    compiler.has_constraints, probes = len(covered) < len(model.constraints), compiler.probes
    if model.terms is not None and model.terms.matrix and not model.terms.power:
        outputs = [compiler.sum_of(model.terms)]
    else:
        outputs = [compiler.of(model.objective).real().times(float(model.sense))]
    equalities: list[bool] = []
    slacks: dict[Hashable, Slack] = {}
    for position, constraint in enumerate(model.constraints):
        if position not in covered and constraint.size:
            if _holds_by_form(compiler, constraint):
                probes[position] = Form.known(np.zeros(constraint.size))
                continue
            slack, equality, probes[position] = _slack(compiler, constraint)
            outputs.append(slack)
            span = slice(first := 1 + len(equalities), first + slack.size)
            slacks[position] = Slack(span, is_logarithmic=slack is not probes[position])
            equalities += [equality] * slack.size
    for quotient in compiler.inverted:
        if not is_hermitian_throughout(model, quotient.args[1]):
            raise FormError(
                f"Cannot solve with {describe(quotient)}: its denominator is not Hermitian for all "
                "values of the variables. Declare a covariance with hermitian=True or PSD=True. "
                "For A⁻¹ b with any other A, declare a variable y and the constraint A @ y == b."
            )
    program = compiler.builder.finish(
        compiler.variables, outputs, np.array(equalities, bool), list(probes.values())
    )
    ends = np.cumsum([0, *(probe.size for probe in probes.values())])
    spans = dict(zip(probes, map(slice, ends, ends[1:]), strict=True))
    shapes = {recipe: recipe.value.shape for kind in compiler.inputs for recipe in kind}
    nonneg_inputs = {recipe for recipe in compiler.inputs[0] if recipe.value.min() >= 0}
    return Compiled(
        program,
        compiler.inputs,
        spans,
        slacks,
        compiler.unproven_denominators,
        compiler.cones,
        shapes,
        nonneg_inputs,
    )


def _spread(compiler: TermCompiler, side: cp.Expression, shape: tuple[int, ...]) -> Form:
    return compiler.of(side).take(np.broadcast_to(numbered(side.shape), shape).T)


def _holds_by_form(compiler: TermCompiler, constraint: cp.Constraint) -> bool:
    """Whether it asks for no more than a sign that its side has anyway."""
    parts = sides(constraint)
    asks_for_a_sign = parts and not parts[2] and is_zero(parts[0])
    return bool(parts and asks_for_a_sign and compiler.builder.is_nonneg(compiler.of(parts[1])))


def _slack(compiler: TermCompiler, constraint: cp.Constraint) -> tuple[Form, bool, Form]:
    """What must be nonnegative or zero, whether zero, and the probe.

    A floor is compared in logarithms, and a complex equality lists its real parts first.
    """
    if isinstance(constraint, PSD):
        eigenvalues = compiler.probe(functions.eigenvalues(compiler, constraint.expr))
        return eigenvalues, False, eigenvalues
    if (parts := sides(constraint)) is None:
        raise Unsupported(constraint)
    small, large, equality = parts
    for side in (small, large) if equality else ():
        compiler.require_smooth(side)
    shape = np.broadcast_shapes(small.shape, large.shape)
    below, above = _spread(compiler, small, shape), _spread(compiler, large, shape)
    is_floor = (
        above.moves
        and not equality
        and (not below.moves if below.constant is None else below.constant.real.min() > 0)
    )
    if is_floor and all(map(compiler.builder.is_nonneg, (above, below))):
        above = compiler.probe(above)
        return (
            total([compiler.logarithm(above), compiler.logarithm(below).times(-1.0)]),
            False,
            above,
        )
    slack = total([above, below.times(-1.0)])
    if equality and not slack.is_real:
        slack = joined([slack.real(), slack.times(np.array(-1j)).real()])
    slack = compiler.probe(slack)
    return slack, equality, slack
