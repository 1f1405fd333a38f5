"""Every atom, constraint and attribute that CVXPY exports is read as CVXPY reads it, or refused."""

import inspect
import re
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit.expressions import vetted
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.rewriting import rebuilt
from fpkit.expressions.tree import post_order
from fpkit.linalg import dense
from fpkit.reading.model import read
from tests import usages
from tests.usages import Operands, listed

pytestmark = pytest.mark.filterwarnings("ignore")

CASES = [(usage, False) for usage in listed(usages.COMPLEX + usages.REAL + usages.SMOOTH)]
CASES += [(usage, True) for usage in listed(usages.COMPLEX)]


@cache
def built(usage, is_complex):
    """The expression, with its variables at a point well inside every domain."""
    rng = np.random.default_rng(0)

    def variable(name, shape):
        value = rng.uniform(0.4, 1.6, shape) + (1j * rng.normal(size=shape) if is_complex else 0)
        if name != "S":
            return cp.Variable(shape, complex=is_complex, value=value)
        kind = {"hermitian" if is_complex else "symmetric": True}
        return cp.Variable(shape, value=value @ value.conj().T / 4 + np.eye(2) / 2, **kind)

    return Operands(variable).build(usage)


def by_cvxpy(expression):
    """CVXPY's value. Its `tr_inv` looks at the real part only."""
    if type(expression) is cp.tr_inv:
        return np.trace(np.linalg.inv(expression.args[0].value)).real
    return dense(expression._value_impl()).reshape(expression.shape)


def real(expression):
    return cp.real(expression) if expression.is_complex() else expression


def total(expression):
    """A real scalar in which each entry has a weight of its own."""
    weights = np.linspace(0.5, 1, expression.size).reshape(expression.shape)
    return real(
        cp.sum(cp.multiply(weights * (1 + 1j if expression.is_complex() else 1), expression))
    )


@pytest.mark.parametrize(("usage", "is_complex"), CASES)
def test_value_gradient_and_rebuilt_shape(rng, usage, is_complex):
    expression = built(usage, is_complex)
    model = read(cp.Problem(cp.Minimize(total(expression))))
    layout, point, expected = model.layout, model.layout.current(), by_cvxpy(expression)
    values = Evaluator(layout).at(point)
    assert values[expression] == pytest.approx(expected, rel=1e-10)
    assert values[model.objective] == pytest.approx(values[model.written], rel=1e-10)
    for node in post_order([expression], set()):
        if node.args:
            copy = rebuilt(node, list(node.args))
            assert copy.shape == node.shape and values[copy] == pytest.approx(values[node])
    if model.tree.is_affine(expression):
        entries = model.linear.matrix(expression).value @ np.append(point, 1)
        assert entries == pytest.approx(np.ravel(expected, order="F"))
    direction, seed = rng.standard_normal(point.size), rng.standard_normal(expression.shape)
    for variable in layout.variables:
        if variable.is_hermitian() and variable.ndim == 2:
            part = layout.value(variable, direction)
            part += part.conj().T.copy()
    ends = []
    for step in (1e-6, -1e-6, 0):
        layout.store(point + step * direction)
        ends.append(np.vdot(seed, by_cvxpy(expression)).real)
    slope = values.gradient(expression, seed) @ direction
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5, abs=1e-6)


def least_through_a_ratio(cost, constraints=()):
    """The least of a cost above 1. One step of the quadratic transform finds it."""
    problem = cp.Problem(cp.Maximize(cp.minimum(1 / cost, 2)), list(constraints))
    return 1 / fp.solve(problem, step="conic", max_iters=1).value


def pull(variables):
    """Draws some entries of the variables out of their domains."""
    squares = []
    for variable in variables:
        target = -np.cos(np.arange(variable.size)).reshape(variable.shape)
        miss = variable - target * (1 + 1j if variable.is_complex() else 1)
        squares.append(cp.sum_squares(cp.reshape(miss, (1, miss.size), order="F")))
    return sum(squares)


#: CVXPY cannot solve these as they are written, or solves another problem.
STAND_INS = {
    ("norm1(X, axis=1, keepdims=True)", True): "norm1(X, axis=1)",
    ("norm1(X, axis=1, keepdims=True)", False): "norm1(X, axis=1)",
    ("norm_inf(X, axis=0, keepdims=True)", True): "norm_inf(X, axis=0)",
    ("tr_inv(S)", True): "matrix_frac(I, S)",
    ("sum_squares(X, axis=1)", True): "sum(square(abs(X)), axis=1)",
    ("sum_squares(X, axis=0, keepdims=True)", True): "sum(square(abs(X)), axis=0, keepdims=True)",
}


@pytest.mark.parametrize(
    ("usage", "is_complex"),
    [case for case in CASES if built(*case).is_dcp() and not built(*case).is_affine()],
)
def test_domain_and_conic_form_inside_a_ratio(usage, is_complex):
    if "quantum_cond" in usage and cp.__version__ == "1.9.3":
        pytest.skip("this CVXPY normalises the matrix in the atom's value, but not in its cone")

    def cost(text):
        expression = built.__wrapped__(text, is_complex)
        signed = total(expression) if expression.is_convex() else -total(expression)
        return 30 + signed + pull(expression.variables())

    problem = cp.Problem(cp.Minimize(cost(STAND_INS.get((usage, is_complex), usage))))
    for variable in problem.variables():
        variable.value = None
    problem.solve(cp.CLARABEL)
    expected = problem.solution.opt_val
    approximate = "quantum" in usage
    assert least_through_a_ratio(cost(usage)) == pytest.approx(
        expected, rel=1e-2 if approximate else 1e-6
    )


CONSTRAINTS = """
x <= s; X >= 1; x == y; x[none] <= 0; NonNeg(x); NonPos(X + 2); Zero(x - 1); S >> I
PSD(X[:, :2] - I); T >> 0; SOC(s, x); SOC(x, X); SOC(x[:2], X, axis=1); SOC(s, o[0])
ExpCone(x, y, w); ExpCone(s, o[0], x[0]); PowCone3D(x, y, w, 0.3); PowCone3D(s, x[0], x[1], 0.5)
PowCone3DApprox(s, x[0], x[1], 0.25); PowConeND(x, s - 1, w / 4)
PowConeND(X, y[:2], np.array([w, w]) / 4, axis=1)
"""
REFUSED_CONSTRAINTS = """
RelEntrConeQuad(x, y, x, 2, 2); OpRelEntrConeQuad(S, S, S, 2, 2)
"""


def constraint_of(usage):
    return Operands(lambda name, shape: cp.Variable(shape, symmetric=name == "S")).build(usage)


@pytest.mark.parametrize("usage", listed(CONSTRAINTS))
def test_a_constraint_inside_a_ratio(usage):
    constraint = constraint_of(usage)
    cost = 1 + pull(constraint.variables())
    found = least_through_a_ratio(cost, [constraint])
    assert found == pytest.approx(cp.Problem(cp.Minimize(cost), [constraint]).solve(cp.CLARABEL))


def hermitian(X):
    return [cp.conj(cp.swapaxes(X, -1, -2)) == X]


#: Attributes, and what they mean for a plain variable.
ATTRIBUTES = [
    ({"nonneg": True}, lambda X: [X >= 0]),
    ({"pos": True}, lambda X: [X >= 0]),
    ({"nonpos": True}, lambda X: [X <= 0]),
    ({"neg": True}, lambda X: [X <= 0]),
    ({"bounds": [-np.inf, np.eye(2) / 4]}, lambda X: [np.eye(2) / 4 >= X]),
    ({"bounds": [cp.Parameter(value=0.1), 2]}, lambda X: [X >= 0.1, X <= 2]),
    ({"symmetric": True, "nonneg": True}, lambda X: [X == X.T, X >= 0]),
    ({"PSD": True}, lambda X: [X == X.T, X >> 0]),
    ({"NSD": True}, lambda X: [X == X.T, X << 0]),
    ({"diag": True}, lambda X: [X[0, 1] == 0, X[1, 0] == 0]),
    ({"sparsity": ([0, 1], [1, 1])}, lambda X: [X[:, 0] == 0]),
    ({"imag": True}, lambda X: [cp.real(X) == 0]),
    ({"hermitian": True}, hermitian),
    ({"complex": True, "PSD": True}, lambda X: [*hermitian(X), X >> 0]),
    ({"complex": True, "diag": True}, lambda X: [X[0, 1] == 0, X[1, 0] == 0]),
    ({"complex": True, "symmetric": True}, lambda X: [X == X.T]),
    ({"shape": (2, 2, 2), "hermitian": True}, hermitian),
    ({"shape": (2, 2, 2), "PSD": True}, lambda X: [X[k] >> 0 for k in (0, 1)] + hermitian(X)),
]


@pytest.mark.parametrize(("attributes", "meaning"), ATTRIBUTES)
def test_an_attribute_alone_and_inside_a_ratio(attributes, meaning):
    X = cp.Variable(**{"shape": (2, 2), **attributes})
    plain = cp.Variable(X.shape, complex=X.is_complex())
    reference = cp.Problem(cp.Minimize(1 + pull([plain])), meaning(plain))
    expected = pytest.approx(reference.solve(cp.CLARABEL), rel=1e-6)
    assert least_through_a_ratio(1 + pull([X])) == expected
    assert fp.solve(cp.Problem(cp.Minimize(1 + pull([X])))).value == expected


def test_the_lists_cover_all_that_cvxpy_exports_and_all_that_is_accepted():
    accepted = usages.COMPLEX + usages.REAL + usages.SMOOTH
    texts = accepted + usages.REFUSED + CONSTRAINTS + REFUSED_CONSTRAINTS
    made = [built(usage, False) for usage in listed(accepted)]
    kinds = {type(node) for node in post_order(made, set())}
    assert kinds >= set(vetted.ATOMS)
    discrete = {cp.FiniteSet, "integer", "boolean"}  # which have tests of their own
    constraints = {type(constraint_of(usage)) for usage in listed(CONSTRAINTS)}
    assert constraints == vetted.CONSTRAINTS - discrete
    attributes = {name for given, _ in ATTRIBUTES for name in given}
    assert attributes == {"shape", *vetted.ATTRIBUTES} - discrete
    assert set(cp.Variable().attributes) == vetted.ATTRIBUTES
    kinds |= {cp.FiniteSet, cp.Prod, cp.Constraint, cp.Cone}
    for name, item in [*vars(cp).items(), *vars(cp.nlp).items()]:
        if callable(item) and inspect.getmodule(item).__name__.startswith(
            ("cvxpy.atoms", "cvxpy.constraints")
        ):
            assert item in kinds or re.search(rf"\b{name}\(", texts), name


class LaterAtom(cp.exp):
    def numeric(self, values):
        return 2.0 ** values[0]


@pytest.mark.parametrize("usage", [*listed(usages.REFUSED), "later(x)"])
def test_any_other_atom_is_refused(usage):
    names = Operands(lambda name, shape: cp.Variable(shape, pos=name != "y"))
    names["later"] = LaterAtom
    problem = cp.Problem(cp.Maximize(cp.sum(names.build(usage)) / (1 + names["s"])))
    assert not fp.is_fp(problem)
    with pytest.raises(fp.FormError, match="Cannot read"):
        fp.solve(problem)


def test_any_atom_may_stand_on_constants():
    x, level = cp.Variable(), cp.Parameter(value=1.2)
    problem = cp.Problem(cp.Maximize(x / (cp.ceil(level) + x**2)))
    assert fp.solve(problem).value == pytest.approx(8**-0.5)


@pytest.mark.parametrize("usage", listed(REFUSED_CONSTRAINTS))
def test_any_other_constraint_is_refused(usage):
    constraint = constraint_of(usage)
    with pytest.raises(fp.FormError, match="constraint of the type"):
        least_through_a_ratio(1 + pull(constraint.variables()), [constraint])


def test_a_variable_without_entries_is_refused_in_a_ratio():
    with pytest.raises(fp.FormError, match="has no entries"):
        least_through_a_ratio(1 + cp.sum(cp.Variable(0)) + cp.Variable() ** 2)


def test_any_other_attribute_is_refused():
    x = cp.Variable()
    x.attributes["later"] = True
    with pytest.raises(fp.FormError, match="attribute 'later'"):
        least_through_a_ratio(1 + x**2)


def test_a_parameter_inside_an_atom_must_have_a_value_and_is_followed():
    x, width = cp.Variable(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(1 / (1 + cp.huber(x - 3, width))), [x <= 0])
    with pytest.raises(fp.MissingValueError):
        fp.solve(problem)
    for width.value in (1, 2):
        assert 1 / fp.solve(problem).value == pytest.approx(1 + width.value * (6 - width.value))
