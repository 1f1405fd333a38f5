"""The atoms, constraints and attributes of CVXPY that fpkit reads. All others are refused.

Each has passed tests/expressions/test_vetted.py. Types count exactly: a subclass may mean
something else.
"""

from enum import IntEnum, auto
from functools import cache
from operator import attrgetter

import cvxpy as cp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.constraints import Equality, Inequality

from fpkit.cvxpy_private import CONVOLUTIONS, NON_POS
from fpkit.elementwise import FUNCTIONS
from fpkit.errors import FormError
from fpkit.expressions.describe import describe


class Role(IntEnum):
    CONSTANT = auto()
    PARAMETER = auto()
    VARIABLE = auto()
    ADDITIVE = auto()  # linear in all its arguments together
    MULTILINEAR = auto()  # linear in each while the others are held
    QUOTIENT = auto()
    NONLINEAR = auto()
    CONFIGURED = auto()  # nonlinear, with a setting that may be a parameter
    UNKNOWN = auto()


#: The records of the smooth elementwise atoms.
SCALAR_ATOMS = {attrgetter(record.atom)(cp): record for record in FUNCTIONS.values()}

_ATOMS: dict[Role, tuple[type, ...]] = {
    Role.ADDITIVE: (cp.AddExpression, Hstack, Vstack, Concatenate),
    Role.MULTILINEAR: (
        *(index, special_index, cp.transpose, cp.reshape, Promote, cp.broadcast_to),
        *(diag_vec, diag_mat, cp.upper_tri, NegExpression, cp.conj, cp.real, cp.imag),
        *(cp.Sum, cp.Trace, cp.cumsum, cp.multiply, cp.MulExpression, cp.kron),
        *(*CONVOLUTIONS, wraps.nonneg_wrap, wraps.nonpos_wrap, wraps.nsd_wrap),
        *(cp.psd_wrap, cp.symmetric_wrap, cp.hermitian_wrap, cp.skew_symmetric_wrap),
    ),
    Role.QUOTIENT: (DivExpression,),
    Role.NONLINEAR: (
        *(*SCALAR_ATOMS, cp.abs, cp.maximum, cp.minimum),
        *(cp.rel_entr, cp.kl_div, cp.log_sum_exp, cp.GeoMean, cp.GeoMeanApprox),
        *(cp.max, cp.min, cp.cummax, cp.sum_largest, cp.dotsort),
        *(cp.Pnorm, cp.PnormApprox, cp.norm1, cp.norm_inf, cp.quad_over_lin, cp.QuadForm),
        *(cp.normNuc, cp.sigma_max, cp.lambda_max, cp.lambda_sum_largest, cp.condition_number),
        *(cp.log_det, cp.tr_inv, cp.MatrixFrac, cp.von_neumann_entr, cp.quantum_rel_entr),
    ),
    Role.CONFIGURED: (cp.Power, cp.PowerApprox, cp.huber),
}
ATOMS = {kind: role for role, kinds in _ATOMS.items() for kind in kinds}

CONSTRAINTS = frozenset(
    {Inequality, Equality, cp.NonNeg, cp.Zero, cp.FiniteSet, *NON_POS}
    | {cp.PSD, cp.SOC, cp.ExpCone, cp.PowCone3D, cp.PowCone3DApprox, cp.PowConeND}
)

ATTRIBUTES = frozenset(
    {"nonneg", "nonpos", "pos", "neg", "bounds", "complex", "imag"}
    | {"symmetric", "hermitian", "PSD", "NSD", "diag", "sparsity", "boolean", "integer"}
)


@cache
def role_of(kind: type) -> Role:
    if issubclass(kind, cp.Variable):
        return Role.VARIABLE
    if issubclass(kind, cp.Constant | cp.Parameter):
        return Role.CONSTANT if issubclass(kind, cp.Constant) else Role.PARAMETER
    if kind.__module__.startswith("fpkit."):
        return Role.NONLINEAR
    return ATOMS.get(kind, Role.UNKNOWN)


def check_variable(variable: cp.Variable) -> None:
    if not variable.size:
        raise FormError(f"The variable {variable.name()} has no entries. Leave it out.")
    for name, value in variable.attributes.items():
        if value is False or value is None or name in ATTRIBUTES:
            continue
        raise FormError(
            f"Cannot read the attribute {name!r} of {variable.name()}: fpkit has not been checked "
            "against it. Write it as a constraint."
        )


def check_constraint(constraint: cp.Constraint) -> None:
    if type(constraint) not in CONSTRAINTS:
        raise FormError(
            f"Cannot read a constraint of the type {type(constraint).__name__}. fpkit keeps "
            "<=, ==, >>, FiniteSet, and second-order, exponential and power cones."
        )


def check_unknown(node: cp.Expression, has_variables: bool) -> None:
    """Any atom may stand on constants, since only its value matters there."""
    if not isinstance(node, cp.Expression) or type(node).__name__ == "PartialProblem":
        raise FormError(
            "Cannot read a problem inside an expression, as partial_optimize makes. "
            "Move its variables and constraints to the outer problem."
        )
    hidden = len(node.parameters()) > len({p.id for a in node.args for p in a.parameters()})
    if has_variables or hidden or not isinstance(node, cp.atoms.atom.Atom) or node.variables():
        raise FormError(
            f"Cannot read {describe(node, 3)}: {type(node).__name__} is not among the atoms that "
            "fpkit has been checked against. Write it with others."
        )


def settings_of(node: cp.Expression, has_variables: bool) -> list[cp.Parameter]:
    """The parameters that a power or a Huber function holds beside its argument."""
    is_power = isinstance(node, cp.Power)
    parameters = (node.p if is_power else node.M).parameters()
    if parameters and (is_power or not has_variables):
        raise FormError(
            f"Cannot read {describe(node, 3)}: it depends on more than its arguments. "
            "Write it with ordinary atoms, and exponents as numbers."
        )
    if type(node) is cp.Power and node.p_used > 1 and node.p_used % 2 == 0:
        base = node.args[0]
        if not (base.is_affine() or base.is_nonneg()):  # CVXPY takes the power for increasing
            raise FormError(f"Cannot read {describe(node, 3)}: leave out approx=False.")
    return parameters
