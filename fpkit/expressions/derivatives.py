"""The value and the derivative of a single atom.

Unlike CVXPY's `grad`, this works on complex arguments: the gradient with respect to z is
∂/∂Re z + i ∂/∂Im z.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm, PnormApprox
from scipy.special import softmax

from fpkit.atoms import Gram, Rates, Ratio, Sinrs
from fpkit.expressions.jacobians import is_selection, reduced_entries, sources, spread
from fpkit.expressions.linear import scatter
from fpkit.expressions.vetted import SCALAR_ATOMS
from fpkit.linalg import Array, adjoint, as_matrix, dense, hermitian_part


def value_of(node: cp.Expression, arguments: list[Array]) -> Array:
    try:
        if type(node) is cp.log_det:
            return _log_det(_determined(node, arguments[0]))
        if type(node) is cp.tr_inv:
            return _trace_of_inverse(_determined(node, arguments[0]))
        value = dense(node.numeric(arguments)).reshape(node.shape)
        inside = _inside(node, arguments)
        return value if inside is True else np.where(inside, value, np.inf)
    except np.linalg.LinAlgError:
        return np.full(node.shape, np.nan)


def _inside(node: cp.Expression, arguments: list[Array]) -> Array | bool:
    """Convex atoms whose formulas still give a number outside their domains are infinite there."""
    if isinstance(node, Power) and node.p.value < 0:
        return ~(arguments[0].real <= 0)
    if type(node) is cp.quad_over_lin:
        return not arguments[1].real.item() < 0
    if type(node) is MatrixFrac:
        return bool(np.linalg.eigvalsh(arguments[1]).min() > 0)
    return True


def _determined(node: cp.Expression, matrix: Array) -> Array:
    """An affine matrix counts by its Hermitian part, as in CVXPY; I + C M counts as it is."""
    return hermitian_part(matrix) if node.args[0].is_affine() else matrix


def _trace_of_inverse(matrix: Array) -> Array:
    """CVXPY's drops the imaginary part, and has an absolute test of symmetry."""
    eigenvalues = np.linalg.eigvals(matrix).real
    return np.asarray((1 / eigenvalues).sum() if eigenvalues.min() > 0 else np.inf)


def _inverse(node: cp.Expression, arguments: list[Array]) -> Array:
    return adjoint(np.linalg.inv(_determined(node, arguments[0])))


def _log_det(matrix: Array) -> Array:
    phase, logarithm = np.linalg.slogdet(matrix)
    definite = phase.real > 0 and np.linalg.eigvals(matrix).real.min() > 0
    return np.asarray(logarithm if definite else -np.inf)


def pull_back(node: cp.Expression, arguments: list[Array], position: int, gradient: Array) -> Array:
    """The gradient with respect to one argument, given the gradient with respect to the atom."""
    kind, argument = type(node), arguments[position]
    if hasattr(node, "pull_back"):
        result = node.pull_back(argument, gradient)
    elif is_selection(node):
        result = _selected(node, gradient)[position]
    elif kind in _ELEMENTWISE or (isinstance(node, Elementwise) and kind not in _RULES):
        partial = _ELEMENTWISE.get(kind, _difference)(node, arguments, position)
        change = np.where(gradient == 0, 0, gradient * np.conj(partial))
        result = _gather(change.ravel(order="F"), spread(node.args[position], node), argument)
    else:
        result = _RULES.get(kind, _differences)(node, arguments, position, gradient)
    result = np.reshape(result, argument.shape)
    return result if np.iscomplexobj(argument) else result.real


def pull_backs(
    node: cp.Expression, arguments: list[Array], positions: list[int], gradient: Array
) -> list[Array]:
    """`pull_back` for several arguments, in time linear in their number for sums and stacks."""
    if type(node) is AddExpression and all(x.shape == node.shape for x in arguments):
        found = [gradient] * len(arguments)
    elif is_selection(node):
        found = _selected(node, gradient)
    else:
        return [pull_back(node, arguments, position, gradient) for position in positions]
    return [found[i] if np.iscomplexobj(arguments[i]) else found[i].real for i in positions]


def _selected(node: cp.Expression, gradient: Array) -> list[Array]:
    origin, ends = sources(node), np.cumsum([argument.size for argument in node.args])
    entries = scatter(gradient.ravel(order="F")[origin >= 0], origin[origin >= 0], ends[-1])
    parts = zip(np.split(entries, ends[:-1]), node.args, strict=True)
    return [part.reshape(argument.shape, order="F") for part, argument in parts]


def _gather(values: Array, entries: Array, like: Array) -> Array:
    return scatter(values, entries, like.size).reshape(like.shape, order="F")


def _difference(node: cp.Expression, arguments: list[Array], position: int) -> Array:
    """The partial derivatives of an elementwise atom, by central differences."""
    step = 1e-6 * np.where(arguments[position] == 0, 1.0, np.abs(arguments[position]))
    above, below = (_moved(node, arguments, position, sign * step) for sign in (1, -1))
    return (above - below) / (2 * step)


def _differences(
    node: cp.Expression, arguments: list[Array], position: int, gradient: Array
) -> Array:
    """The pull-back of any atom, by central differences in each entry."""
    argument = arguments[position]
    steps = np.full(argument.shape, 1e-6 * (np.abs(argument).max() or 1.0))
    if isinstance(node, GeoMean | Pnorm) and node.is_atom_concave():  # defined for x ≥ 0 only
        steps = np.where(argument > 0, 1e-6 * argument, steps)
    elif isinstance(node, _PIECEWISE_LINEAR) and not np.iscomplexobj(argument):
        arguments = [_untied(x, 4 * steps) if x is argument else x for x in arguments]
    result = np.zeros_like(argument)
    for unit in (1, 1j) if np.iscomplexobj(argument) else (1,):
        for entry in np.ndindex(argument.shape):
            move = np.zeros_like(argument)
            move[entry] = unit * steps[entry]
            change = _moved(node, arguments, position, move) - _moved(
                node, arguments, position, -move
            )
            result[entry] += unit * np.vdot(gradient, change).real / (2 * steps[entry])
    return result


def _untied(x: Array, gaps: Array) -> Array:
    """The entries moved apart in their order: differences across a tie give no subgradient."""
    ranks = np.abs(x).argsort(axis=None).argsort().reshape(x.shape)
    return x + np.where(x < 0, -gaps, gaps) * (1 + ranks)


def _moved(node: cp.Expression, arguments: list[Array], position: int, move: Array) -> Array:
    return value_of(node, [x + move if i == position else x for i, x in enumerate(arguments)])


def _sum(node: cp.Expression, arguments: list[Array], position: int, gradient: Array) -> Array:
    groups = reduced_entries(node)
    return _gather(gradient.ravel(order="F").repeat(groups.shape[1]), groups.ravel(), arguments[0])


def _extremum(node: cp.Expression, arguments: list[Array], position: int, gradient: Array) -> Array:
    groups = reduced_entries(node)
    values = arguments[0].ravel(order="F")[groups]
    chosen = values.argmax(axis=1) if type(node) is cp.max else values.argmin(axis=1)
    return _gather(gradient.ravel(order="F"), groups[np.arange(len(groups)), chosen], arguments[0])


def _soft_extremum(
    node: cp.Expression, arguments: list[Array], position: int, gradient: Array
) -> Array:
    groups = reduced_entries(node)
    shares = softmax(arguments[0].ravel(order="F")[groups], axis=1)
    return _gather(
        (gradient.ravel(order="F")[:, None] * shares).ravel(), groups.ravel(), arguments[0]
    )


def _norm(node: cp.Expression, arguments: list[Array], position: int, gradient: Array) -> Array:
    """A norm that is zero gets the subgradient zero."""
    order, groups = float(node.p), reduced_entries(node)
    entries = arguments[0].ravel(order="F")[groups]
    if order < 1 and not (entries.real > 0).all():  # on the edge of its domain
        return _differences(node, arguments, position, gradient)
    norms = value_of(node, arguments).real.reshape(-1, 1, order="F")
    partial = np.sign(entries) * (np.abs(entries) / np.where(norms, norms, 1.0)) ** (order - 1)
    change = np.where(partial == 0, 0, gradient.real.reshape(-1, 1, order="F") * partial)
    return _gather(change.ravel(), groups.ravel(), arguments[0])


def _chosen(node: cp.Expression, arguments: list[Array], position: int) -> Array:
    values = np.array(np.broadcast_arrays(*arguments))
    return (
        values.argmax(axis=0) if type(node) is cp.maximum else values.argmin(axis=0)
    ) == position


def _product(node: cp.Expression, arguments: list[Array], position: int, gradient: Array) -> Array:
    left, right = arguments
    left, right = np.atleast_2d(left), as_matrix(right)
    gradient = gradient.reshape(*left.shape[:-1], right.shape[-1])
    return adjoint(left) @ gradient if position else gradient @ adjoint(right)


def _ratio(node: cp.Expression, arguments: list[Array], position: int, gradient: Array) -> Array:
    numerator, denominator = map(as_matrix, arguments)
    solved = np.linalg.solve(denominator, numerator)
    gradient = gradient * np.eye(solved.shape[1]) if type(node) is MatrixFrac else gradient
    return (
        -solved @ gradient @ adjoint(solved)
        if position
        else solved @ (gradient + adjoint(gradient))
    )


def _users(node: Rates, arguments: list[Array], position: int, gradient: Array) -> Array:
    """With Y = B⁻¹A and E = (I + AᴴY)⁻¹, a rate has 2 Y E in A and −2 Y E Yᴴ Z in the rest, Z."""
    signal, heard, denominator = node.fractions(*arguments)
    weighted = solved = denominator.solve(signal)
    if type(node) is Rates:
        weighted = solved @ np.linalg.inv(np.eye(node.streams) + adjoint(signal) @ solved)
    result = -weighted @ (adjoint(solved) @ heard)
    np.put_along_axis(result, node.own_columns[:, None, :], weighted, axis=-1)
    return 2 * gradient.real[:, None, None] * result


def _squares(node: cp.Expression, arguments: list[Array], position: int, gradient: Array) -> Array:
    base, divisor = arguments
    if position:
        return -np.sum(gradient * value_of(node, arguments)) / divisor
    return 2 * base / divisor.item() * _sum(node, arguments, 0, gradient)


def _first_derivative(node: cp.Expression, arguments: list[Array], position: int) -> Array:
    return SCALAR_ATOMS[type(node)].first(arguments[0])


def _power(node: cp.Expression, arguments: list[Array], position: int) -> Array:
    exponent = float(node.p.value)
    return exponent * arguments[0] ** (exponent - 1)


_PIECEWISE_LINEAR = (cp.norm1, cp.norm_inf, cp.sum_largest, cp.dotsort)

#: Partial derivatives of elementwise atoms.
_ELEMENTWISE: dict[type, Callable[[cp.Expression, list[Array], int], Array | float]] = {
    AddExpression: lambda node, x, i: 1.0,
    NegExpression: lambda node, x, i: -1.0,
    multiply: lambda node, x, i: x[1 - i],
    DivExpression: lambda node, x, i: -x[0] / x[1] ** 2 if i else 1 / x[1],
    cp.abs: lambda node, x, i: np.conj(np.sign(x[0])),
    **dict.fromkeys(SCALAR_ATOMS, _first_derivative),
    cp.maximum: _chosen,
    cp.minimum: _chosen,
    Power: _power,
    PowerApprox: _power,
}

#: Pull-backs of other atoms. Those not listed are differentiated numerically.
_RULES: dict[type, Callable[[cp.Expression, list[Array], int, Array], Array]] = {
    cp.real: lambda node, x, i, gradient: gradient.real,
    cp.imag: lambda node, x, i, gradient: 1j * gradient.real,
    cp.conj: lambda node, x, i, gradient: gradient.conj(),
    cp.log_det: lambda node, x, i, gradient: gradient * _inverse(node, x),
    cp.tr_inv: lambda node, x, i, gradient: (
        -gradient * np.linalg.matrix_power(_inverse(node, x), 2)
    ),
    Gram: lambda node, x, i, gradient: (gradient + adjoint(gradient)) @ as_matrix(x[0]),
    Ratio: _ratio,
    Rates: _users,
    Sinrs: _users,
    MatrixFrac: _ratio,
    MulExpression: _product,
    Pnorm: _norm,
    PnormApprox: _norm,
    Sum: _sum,
    Trace: _sum,
    cp.max: _extremum,
    cp.min: _extremum,
    cp.log_sum_exp: _soft_extremum,
    cp.quad_over_lin: _squares,
}
