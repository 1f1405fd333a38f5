"""Translate a model's expressions into forms, atom by atom. What has no rule is `Unsupported`."""

from collections.abc import Callable, Hashable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.diag import diag_vec
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression

from fpkit.assembly.builder import Builder
from fpkit.assembly.forms import Form, joined, total
from fpkit.atoms import HermitianAtom
from fpkit.expressions.data import Recipe
from fpkit.expressions.describe import describe
from fpkit.expressions.jacobians import (
    is_selection,
    numbered,
    product_shape,
    reduced_entries,
    sources,
    spread,
)
from fpkit.expressions.linear import Linear
from fpkit.expressions.nodes import Probe
from fpkit.expressions.tree import post_order
from fpkit.linalg import Array, Index, compact
from fpkit.program.operations import LOG_FLOOR, Copy, Divide, Function, Multiply
from fpkit.program.program import REAL_DATA


class Unsupported(Exception):
    """The expression has a part that a program cannot compute."""

    def __init__(
        self, node: cp.Expression | cp.Constraint, flaw: str = "has no closed-form bound"
    ) -> None:
        super().__init__(f"{describe(node, 4)} {flaw}")


class Compiler:
    """The linear atoms and products. `rules` has those for all other atoms.

    `inputs` collects the recipes that depend on parameters, real ones first and complex ones
    second. `unproven_denominators` collects those that are not nonnegative by their form, which
    rests on the coordinates that are `nonneg` and on the present signs of the inputs.
    """

    def __init__(self, linear: Linear, rules: dict[type, "Rule"], nonneg: Array) -> None:
        self.linear, self.tree, self.layout = linear, linear.tree, linear.layout
        self.builder, self.rules = Builder(), _LINEAR | rules
        self.inputs: tuple[list[Recipe], list[Recipe]] = [], []
        self.has_constraints = False  # whether any constraint is more than a simple set
        self.unproven_denominators: list[cp.Expression] = []
        #: Affine matrices under a determinant, an inverse or an eigenvalue: a conic solver's cones.
        self.cones: list[cp.Expression] = []
        self.probes: dict[Hashable, Form] = {}
        self._smooth: set[int] = set()
        self._forms: dict[object, tuple[object, Form]] = {}
        for variable in self.layout.variables:
            width = self.layout.width(variable)
            signs = nonneg[self.layout.span(variable)][::width] & (width == 1)
            self._forms[id(variable)] = variable, self.builder.leaf(width - 1, signs)

    @property
    def variables(self) -> tuple[Index, Index]:
        """The coordinates of the real variables, and of the complex ones."""
        kinds = self.layout.is_complex
        return compact(np.flatnonzero(~kinds)), compact(np.flatnonzero(kinds))

    def of(self, node: cp.Expression) -> Form:
        if (known := self._forms.get(id(node))) is None:
            known = self._forms[id(node)] = node, self._compile(node)
        return known[1]

    def spread(self, argument: cp.Expression, node: cp.Expression) -> Form:
        """An argument, broadcast to the shape of its elementwise atom."""
        form = self.of(argument)
        return form if form.size == node.size else form.take(spread(argument, node))

    def recipe(self, recipe: Recipe, is_complex: bool | None = None) -> Form:
        if not recipe.varies:
            return Form.known(recipe.value)
        if recipe not in self._forms:
            is_complex = np.iscomplexobj(recipe.value) if is_complex is None else is_complex
            self.inputs[is_complex].append(recipe)
            self._forms[recipe] = (
                recipe,
                self.builder.leaf(
                    REAL_DATA + is_complex,
                    np.full(recipe.value.size, not is_complex and recipe.value.min() >= 0),
                ),
            )
        return self._forms[recipe][1]

    def multiply(self, left: Form, right: Form) -> Form:
        """Entry by entry; either may be a scalar."""
        if left.is_known or right.is_known:
            known, other = (left, right) if left.is_known else (right, left)
            assert known.constant is not None
            return _broadcast(other, known.size).times(known.constant)
        size = max(left.size, right.size)
        return self.builder.entrywise(Multiply(), _broadcast(left, size), _broadcast(right, size))

    def divide(self, above: Form, below: Form) -> Form:
        if below.is_known:
            assert below.constant is not None
            return _broadcast(above, below.size).times(1 / below.constant)
        size = max(above.size, below.size)
        return self.builder.entrywise(Divide(), _broadcast(above, size), _broadcast(below, size))

    def matmul(self, left: Form, right: Form, length: int) -> Form:
        """For an inner dimension of this length."""
        height = left.size // length
        rows = left if height == 1 else left.take(numbered((height, length)))
        if left.is_known and right.size == length and right.is_real and not right.depth:
            assert rows.constant is not None
            if left.is_real and rows.constant.min() >= 0:  # gains: a signal can cancel out of them
                repeated = right.take(np.tile(np.arange(length), height))
                return repeated.times(rows.constant).summed(length)
        return self.builder.product(rows, right, length)

    def square_matrix(self, node: cp.Expression) -> tuple[Form, tuple[int, ...]]:
        """As an operand."""
        if node.ndim != 2:
            raise Unsupported(node)
        if self.tree.is_affine(node):
            self.cones.append(node)
        return self.of(node).take(numbered(node.shape)), (1, *node.shape)

    def probe(self, form: Form) -> Form:
        """A copy of the form's real part, in which the Lagrangian's derivative can be read."""
        return self.builder.entrywise(Copy(), form.real())

    def require_smooth(self, root: cp.Expression) -> None:
        """For a node that is wanted neither large nor small, so that no kink in it can be held."""
        for node in () if self.tree.is_affine(root) else post_order([root], self._smooth):
            if type(node) in _KINKS and not self.tree.is_constant(node):
                raise Unsupported(node, f"has no derivative at its kink, in {describe(root, 4)}")

    def require_nonneg(self, node: cp.Expression) -> None:
        if not (self.builder.is_nonneg(self.of(node)) or _is_on_a_diagonal(node)):
            self.unproven_denominators.append(node)

    def logarithm(self, form: Form) -> Form:
        """Of a nonnegative form, and finite at zero. Rates and ratios span many decades, and a
        linear model of their logarithms holds far longer than one of themselves."""
        if form.constant is not None and form.is_known:
            return Form.known(np.log(form.constant + LOG_FLOOR))
        return self.builder.entrywise(
            Function("log"), total([form, Form.known(np.full(form.size, LOG_FLOOR))])
        )

    def _compile(self, node: cp.Expression) -> Form:
        kind = type(node)
        if not node.size:
            raise Unsupported(node)
        if kind is Probe:
            self.probes[node.key] = self.probe(self.of(node.args[0]))
            return self.probes[node.key]
        if self.tree.is_constant(node):
            recipe = self.tree.data.of(node)
            stays = not node.args or not (is_selection(node) or kind in _CHEAP_ON_DATA)
            if stays or not recipe.varies:
                return self.recipe(recipe, recipe.varies and node.is_complex())
        if rule := self.rules.get(kind):
            return rule(self, node)
        if is_selection(node):
            origin, form = sources(node), joined([self.of(argument) for argument in node.args])
            return (
                form.take(origin)
                if origin.min() >= 0
                else form.take(origin).times(1.0 * (origin >= 0))
            )
        raise Unsupported(node)


#: Gives an atom's form, from the compiler and the atom.
Rule = Callable[..., Form]


def matrix_entries(node: cp.Expression) -> tuple[cp.Expression, Array] | None:
    """(matrix, entries) if the node holds multiples of a square matrix's entries, like J[0, 1]."""
    entries, matrix = np.arange(node.size), None
    while node.args:
        if node.ndim == 2 and node.shape[0] == node.shape[1] > 1:
            matrix = node, entries
        if len(node.args) == 1 and is_selection(node):
            entries = sources(node)[entries]
        elif type(node) is multiply and node.args[0].is_constant() and node.args[0].is_nonneg():
            node = node.args[1]
            continue
        elif type(node) is not cp.real:
            break
        node = node.args[0]
    return matrix


def _is_on_a_diagonal(node: cp.Expression) -> bool:
    """Whether the node holds diagonal entries of a gram or a ratio, which are nonnegative."""
    found = matrix_entries(node)
    return (
        found is not None
        and isinstance(found[0], HermitianAtom)
        and not (found[1] % (found[0].shape[0] + 1)).any()
    )


def _broadcast(form: Form, size: int) -> Form:
    return form.take(np.zeros(size, int)) if form.size < size else form


def _add(compiler: Compiler, node: cp.Expression) -> Form:
    """H₁ W₁ + H₂ W₂ is one product, so that the curvature sees the transmitters work together."""
    sent = [arg for arg in node.args if arg.shape == node.shape and _is_sent(compiler, arg)]
    if len(sent) < 2 or len({product_shape(argument)[0] for argument in sent}) > 1:
        return total([compiler.spread(argument, node) for argument in node.args])
    lengths = [product_shape(argument)[1] for argument in sent]
    left, right = (
        joined([compiler.of(argument.args[side]) for argument in sent]) for side in (0, 1)
    )
    width = right.size // sum(lengths)
    starts = np.cumsum([0, *lengths]) * width
    order = np.vstack(
        [start + numbered((n, width)) for start, n in zip(starts, lengths, strict=False)]
    )
    others = [compiler.spread(arg, node) for arg in node.args if not any(arg is x for x in sent)]
    return total([compiler.matmul(left, right.take(order.T), sum(lengths)), *others])


def _is_sent(compiler: Compiler, node: cp.Expression) -> bool:
    """Whether the node is a constant matrix times entries of a variable."""
    if type(node) is not MulExpression or not all(arg.ndim in (1, 2) for arg in node.args):
        return False
    left, right = node.args
    is_variable = any(isinstance(x, cp.Variable) for x in (right, *right.args[:1]))
    return (
        is_variable and (not right.args or is_selection(right)) and compiler.tree.is_constant(left)
    )


def summed(compiler: Compiler, node: cp.Expression) -> Form:
    """A sum along axes, or a trace."""
    groups = reduced_entries(node)
    return compiler.of(node.args[0]).take(groups).summed(groups.shape[1])


def _cumulative_sum(compiler: Compiler, node: cp.Expression) -> Form:
    form, shape = compiler.of(node.args[0]), node.args[0].shape
    if node.axis is None or len(shape) > 2:
        raise Unsupported(node)
    length = shape[node.axis]
    below = np.tri(length)
    if len(shape) == 2 and node.axis % 2:
        return compiler.matmul(form, Form.known(below.T), length)
    return compiler.matmul(Form.known(below), form, length)


def _factors(compiler: Compiler, node: cp.Expression) -> None:
    """Only a real product presses a kink among its factors one way."""
    if compiler.tree.is_product(node) and any(arg.is_complex() for arg in node.args):
        compiler.require_smooth(node)


def _multiply(compiler: Compiler, node: cp.Expression) -> Form:
    _factors(compiler, node)
    return compiler.multiply(*(compiler.spread(argument, node) for argument in node.args))


def _divide(compiler: Compiler, node: cp.Expression) -> Form:
    above, below = node.args
    if compiler.tree.is_constant(below):
        data = compiler.tree.data
        inverse = compiler.recipe(data.apply(np.reciprocal, data.of(below)), below.is_complex())
        inverse = inverse if below.size in (1, node.size) else inverse.take(spread(below, node))
        return compiler.multiply(compiler.spread(above, node), inverse)
    numerator, denominator = compiler.spread(above, node), compiler.spread(below, node)
    if below.is_complex():  # a / b = a conj(b) / |b|²
        numerator = compiler.multiply(numerator, denominator.conjugate())
        denominator = compiler.builder.square(denominator)
    else:
        compiler.require_nonneg(below)
    if not (above.is_complex() or below.is_complex()):
        return compiler.divide(numerator, denominator)
    compiler.require_smooth(node)
    return compiler.multiply(numerator, compiler.divide(Form.known(np.ones(1)), denominator.real()))


def _matmul(compiler: Compiler, node: cp.Expression) -> Form:
    if not all(argument.ndim in (1, 2) for argument in node.args):
        raise Unsupported(node)
    _factors(compiler, node)
    (left, right), (m, n, c) = node.args, product_shape(node)
    if (diagonal := _diagonal(compiler, right)) is not None:
        return compiler.multiply(compiler.of(left), diagonal.take(np.arange(n).repeat(m)))
    if (diagonal := _diagonal(compiler, left)) is not None:
        return compiler.multiply(diagonal.take(np.tile(np.arange(n), c)), compiler.of(right))
    return compiler.matmul(compiler.of(left), compiler.of(right), n)


def _diagonal(compiler: Compiler, node: cp.Expression) -> Form | None:
    """The entries of diag(θ), or of its adjoint, so that the matrix is never formed."""
    if type(node) is diag_vec:
        return None if node.k else compiler.of(node.args[0])
    if type(node) in (cp.conj, cp.transpose) and (inner := _diagonal(compiler, node.args[0])):
        return inner.conjugate() if type(node) is cp.conj else inner
    return None


def _kronecker(compiler: Compiler, node: cp.Expression) -> Form:
    _factors(compiler, node)
    left, right = (numbered(argument.shape) for argument in node.args)
    entries = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
    pairs = zip(node.args, entries, strict=True)
    return compiler.multiply(*(compiler.of(arg).take(own.T) for arg, own in pairs))


_KINKS = cp.max, cp.min, cp.maximum, cp.minimum, cp.norm_inf, cp.lambda_max

_LINEAR: dict[type, Rule] = {
    AddExpression: _add,
    NegExpression: lambda c, node: c.of(node.args[0]).times(-1.0),
    cp.conj: lambda c, node: c.of(node.args[0]).conjugate(),
    cp.real: lambda c, node: c.of(node.args[0]).real(),
    cp.imag: lambda c, node: c.of(node.args[0]).times(np.array(-1j)).real(),
    Sum: summed,
    Trace: summed,
    cp.cumsum: _cumulative_sum,
    multiply: _multiply,
    DivExpression: _divide,
    MulExpression: _matmul,
    cp.kron: _kronecker,
}
#: These are applied to a whole batch of parameters at once. Other atoms go draw by draw.
_CHEAP_ON_DATA = set(_LINEAR) - {DivExpression, cp.cumsum}
