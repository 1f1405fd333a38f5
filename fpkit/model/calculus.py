"""Values, gradients and magnitudes of CVXPY expressions at a point.

The variables' own values are never touched. Unlike CVXPY's `grad`, this works on complex
expressions: the gradient with respect to z is ∂/∂Re z + i ∂/∂Im z.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.matrix_frac import MatrixFrac

from fpkit.atoms import Gram, Ratio
from fpkit.linalg import EPS, Array, adjoint, as_matrix, dense
from fpkit.model.jacobians import is_selection, reduced_entries, sources, spread
from fpkit.model.layout import Layout
from fpkit.model.linear import scatter
from fpkit.model.tree import post_order


class Evaluator:
    """Evaluates expressions in a layout's variables. Parameters are read once, when first met."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.constants: dict[int, Array] = {}
        self._orders: dict[int, tuple[cp.Expression, list[cp.Expression]]] = {}

    def at(self, point: Array) -> "Values":
        return Values(self, point)

    def order(self, root: cp.Expression) -> list[cp.Expression]:
        """The nodes under `root` that hold variables, arguments first."""
        if id(root) not in self._orders:
            moving = []
            for node in post_order([root], set()):
                if id(node) in self.constants:
                    continue
                if type(node) is cp.Variable or any(id(a) not in self.constants for a in node.args):
                    moving.append(node)
                elif node.args:
                    self.constants[id(node)] = _apply(
                        node, [self.constants[id(a)] for a in node.args]
                    )
                else:
                    self.constants[id(node)] = dense(node.value)
            self._orders[id(root)] = root, moving
        return self._orders[id(root)][1]


class Values:
    """Expressions at one point. Outside an atom's domain its value is NaN or infinite."""

    def __init__(self, evaluator: Evaluator, point: Array) -> None:
        self.evaluator, self.layout, self.point = evaluator, evaluator.layout, point
        self._known: dict[int, Array] = {}

    def __getitem__(self, root: cp.Expression) -> Array:
        if id(root) not in self._known:
            with np.errstate(all="ignore"):
                for node in self.evaluator.order(root):
                    if id(node) in self._known:
                        continue
                    if node.args:
                        self._known[id(node)] = _apply(node, self.arguments(node))
                    else:
                        self._known[id(node)] = self.layout.value(node, self.point)
        return self._lookup(root)

    def number(self, node: cp.Expression) -> float:
        return float(self[node].real.item())

    def arguments(self, node: cp.Expression) -> list[Array]:
        return [self._lookup(argument) for argument in node.args]

    def gradient(self, root: cp.Expression, seed: Array | None = None) -> Array:
        """The gradient of Re⟨seed, root⟩ with respect to the point."""
        gradient = np.zeros(self.layout.size)
        for node, slope in self._slopes(root, seed):
            if not node.args:
                self.layout.value(node, gradient)[...] = slope
        return gradient

    def sensitivity(self, root: cp.Expression) -> float:
        """The most that a scalar changes, to first order, when one of its parts doubles.

        This is its natural scale: added constants do not enter, and it does not vanish at an
        optimum.
        """
        changes = [0.0]
        for node, slope in self._slopes(root, None):
            if not isinstance(node, AffAtom) or type(node) is DivExpression:
                changes.append(float(np.nansum(np.abs(slope * self._lookup(node)))))
        return max(change for change in changes if change < np.inf)

    def rounding(self, root: cp.Expression) -> float:
        """The most that rounding one part changes the sum of the entries, as in log(1 + tiny)."""
        changes = (
            np.nansum(np.abs(s * self._lookup(node))) for node, s in self._slopes(root, None)
        )
        return EPS * float(max((change for change in changes if change < np.inf), default=0.0))

    def magnitude(self, root: cp.Expression, sizes: Array) -> Array:
        """Each entry as it would be if nothing cancelled and the point's entries had `sizes`."""
        value, found = self[root], dict[int, Array]()
        for node in self.evaluator.order(root):
            parts = [found.get(id(arg), abs(self._lookup(arg))) for arg in node.args]
            if not node.args:
                size = self.layout.value(node, sizes)
            elif isinstance(node, AffAtom) and type(node) not in (DivExpression, cp.imag):
                size = _apply(node, parts)
            elif type(node) is DivExpression:
                with np.errstate(all="ignore"):
                    size = parts[0] / self._lookup(node.args[1])
            else:
                size = parts[0] if type(node) is cp.imag else self._lookup(node)
            found[id(node)] = np.nan_to_num(np.abs(size), posinf=0.0)
        return found.get(id(root), np.abs(value))

    def _lookup(self, node: cp.Expression) -> Array:
        value = self._known.get(id(node))
        return self.evaluator.constants[id(node)] if value is None else value

    def _slopes(self, root: cp.Expression, seed: Array | None) -> list[tuple[cp.Expression, Array]]:
        slopes = {id(root): np.ones_like(self[root].real) if seed is None else seed}
        order = self.evaluator.order(root)
        with np.errstate(all="ignore"):
            for node in reversed(order):
                for position, argument in enumerate(node.args):
                    if id(argument) in self._known:
                        slope = pull_back(node, self.arguments(node), position, slopes[id(node)])
                        slopes[id(argument)] = slopes.get(id(argument), 0) + slope
        return [(node, slopes[id(node)]) for node in order]


def _apply(node: cp.Expression, arguments: list[Array]) -> Array:
    try:
        if type(node) is cp.log_det:
            return _log_det(arguments[0])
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


def _log_det(matrix: Array) -> Array:
    # CVXPY takes the Hermitian part first, which changes the determinant of I + C M.
    phase, logarithm = np.linalg.slogdet(matrix)
    definite = phase.real > 0 and np.linalg.eigvals(matrix).real.min() > 0
    return np.asarray(logarithm if definite else -np.inf)


def pull_back(node: cp.Expression, arguments: list[Array], position: int, slope: Array) -> Array:
    """The gradient with respect to one argument, given the gradient with respect to the atom."""
    kind, argument = type(node), arguments[position]
    if hasattr(node, "pull_back"):
        result = node.pull_back(argument, slope)
    elif is_selection(node):
        origin = sources(node) - sum(other.size for other in node.args[:position])
        taken = (origin >= 0) & (origin < argument.size)
        result = _gather(slope.ravel(order="F")[taken], origin[taken], argument)
    elif kind in _ELEMENTWISE or (isinstance(node, Elementwise) and kind not in _RULES):
        partial = _ELEMENTWISE.get(kind, _difference)(node, arguments, position)
        change = np.where(slope == 0, 0, slope * np.conj(partial))
        result = _gather(change.ravel(order="F"), spread(node.args[position], node), argument)
    else:
        result = _RULES.get(kind, _differences)(node, arguments, position, slope)
    result = np.reshape(result, argument.shape)
    return result if np.iscomplexobj(argument) else result.real


def _gather(values: Array, entries: Array, like: Array) -> Array:
    return scatter(values, entries, like.size).reshape(like.shape, order="F")


def _difference(node: cp.Expression, arguments: list[Array], position: int) -> Array:
    """The partial derivatives of an elementwise atom, by central differences."""
    step = 1e-6 * np.where(arguments[position] == 0, 1.0, np.abs(arguments[position]))
    above, below = (_moved(node, arguments, position, sign * step) for sign in (1, -1))
    return (above - below) / (2 * step)


def _differences(node: cp.Expression, arguments: list[Array], position: int, slope: Array) -> Array:
    """The pull-back of any atom, by central differences in each entry."""
    argument = arguments[position]
    step, result = 1e-6 * (np.abs(argument).max() or 1.0), np.zeros_like(argument)
    for unit in (1, 1j) if np.iscomplexobj(argument) else (1,):
        for entry in np.ndindex(argument.shape):
            move = np.zeros_like(argument)
            move[entry] = unit * step
            change = _moved(node, arguments, position, move) - _moved(
                node, arguments, position, -move
            )
            result[entry] += unit * np.vdot(slope, change).real / (2 * step)
    return result


def _moved(node: cp.Expression, arguments: list[Array], position: int, move: Array) -> Array:
    return _apply(node, [x + move if i == position else x for i, x in enumerate(arguments)])


def _sum(node: cp.Expression, arguments: list[Array], position: int, slope: Array) -> Array:
    groups = reduced_entries(node)
    return _gather(slope.ravel(order="F").repeat(groups.shape[1]), groups.ravel(), arguments[0])


def _extremum(node: cp.Expression, arguments: list[Array], position: int, slope: Array) -> Array:
    groups = reduced_entries(node)
    values = arguments[0].ravel(order="F")[groups]
    chosen = values.argmax(axis=1) if type(node) is cp.max else values.argmin(axis=1)
    return _gather(slope.ravel(order="F"), groups[np.arange(len(groups)), chosen], arguments[0])


def _chosen(node: cp.Expression, arguments: list[Array], position: int) -> Array:
    values = np.array(np.broadcast_arrays(*arguments))
    return (
        values.argmax(axis=0) if type(node) is cp.maximum else values.argmin(axis=0)
    ) == position


def _product(node: cp.Expression, arguments: list[Array], position: int, slope: Array) -> Array:
    left, right = arguments
    left, right = np.atleast_2d(left), as_matrix(right)
    slope = slope.reshape(*left.shape[:-1], right.shape[-1])
    return adjoint(left) @ slope if position else slope @ adjoint(right)


def _ratio(node: cp.Expression, arguments: list[Array], position: int, slope: Array) -> Array:
    numerator, denominator = map(as_matrix, arguments)
    solved = np.linalg.solve(denominator, numerator)
    slope = slope * np.eye(solved.shape[1]) if type(node) is MatrixFrac else slope
    return -solved @ slope @ adjoint(solved) if position else solved @ (slope + adjoint(slope))


def _squares(node: cp.Expression, arguments: list[Array], position: int, slope: Array) -> Array:
    base, divisor = arguments
    if position:
        return -np.sum(slope * _apply(node, arguments)) / divisor
    return 2 * base / divisor.item() * _sum(node, arguments, 0, slope)


def _power(node: cp.Expression, arguments: list[Array], position: int) -> Array:
    exponent = float(node.p.value)
    return exponent * arguments[0] ** (exponent - 1)


#: Partial derivatives of elementwise atoms.
_ELEMENTWISE: dict[type, Callable[[cp.Expression, list[Array], int], Array | float]] = {
    AddExpression: lambda node, x, i: 1.0,
    NegExpression: lambda node, x, i: -1.0,
    multiply: lambda node, x, i: x[1 - i],
    DivExpression: lambda node, x, i: -x[0] / x[1] ** 2 if i else 1 / x[1],
    cp.abs: lambda node, x, i: np.conj(np.sign(x[0])),
    cp.log: lambda node, x, i: 1 / x[0],
    cp.log1p: lambda node, x, i: 1 / (1 + x[0]),
    cp.exp: lambda node, x, i: np.exp(x[0]),
    cp.maximum: _chosen,
    cp.minimum: _chosen,
    Power: _power,
    PowerApprox: _power,
}

#: Pull-backs of other atoms. Those not listed are differentiated numerically.
_RULES: dict[type, Callable[[cp.Expression, list[Array], int, Array], Array]] = {
    cp.real: lambda node, x, i, slope: slope.real,
    cp.imag: lambda node, x, i, slope: 1j * slope.real,
    cp.conj: lambda node, x, i, slope: slope.conj(),
    cp.log_det: lambda node, x, i, slope: slope * adjoint(np.linalg.inv(x[0])),
    Gram: lambda node, x, i, slope: (slope + adjoint(slope)) @ as_matrix(x[0]),
    Ratio: _ratio,
    MatrixFrac: _ratio,
    MulExpression: _product,
    Sum: _sum,
    Trace: _sum,
    cp.max: _extremum,
    cp.min: _extremum,
    cp.quad_over_lin: _squares,
}
