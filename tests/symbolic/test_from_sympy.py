import cvxpy as cp
import numpy as np
import pytest
import sympy as sp

import fpkit as fp
from tests.support import gaussian, water_filling

m, n, d = sp.symbols("m n d", integer=True, positive=True)
H, G, W = sp.MatrixSymbol("H", m, n), sp.MatrixSymbol("G", m, n), sp.MatrixSymbol("W", n, d)
beta, A = sp.Symbol("beta"), H * W
B = sp.Identity(m) / 2 + G * W * W.adjoint() * G.adjoint()

FORMULAS = [
    sp.log(sp.Determinant(sp.Identity(d) + A.adjoint() * B.inverse() * A))
    + beta * sp.Trace(A.adjoint() * B.inverse() * A),
    sp.log(sp.Determinant(sp.Identity(m) + A * A.adjoint() * B.inverse()))
    + beta * sp.Trace(B.inverse() * A * A.adjoint()),
    sp.log(sp.det(sp.Identity(d) + sp.Adjoint(A) * sp.Inverse(B) * A), 2) * sp.log(2)
    + sp.trace(beta * sp.Adjoint(A) * B**-1 * A),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_rate_and_a_trace_in_any_order_of_factors(rng, formula):
    h, g = gaussian(rng, 2, 3, 4)
    X = cp.Variable((4, 2), complex=True, value=gaussian(rng, 4, 2) / 4)
    weight = cp.Parameter(value=0.3)
    expression = fp.from_sympy(formula, {H: h, "G": g, W: X, beta: weight})
    quotient = fp.ratio(h @ X, np.eye(3) / 2 + fp.gram(g @ X)).value
    truth = np.linalg.slogdet(np.eye(2) + quotient)[1] + 0.3 * np.trace(quotient).real
    result = fp.solve(cp.Problem(cp.Maximize(expression), [cp.sum_squares(X) <= 1]), max_iters=2)
    assert (result.history[0], result.plan.step) == (pytest.approx(truth), "exact")


def test_real_matrices_with_transposes(rng):
    h, X, N = rng.standard_normal((3, 4)), cp.Variable((4, 3)), sp.MatrixSymbol("N", m, m)
    formula = sp.log(sp.Determinant(sp.Identity(d) + A.T * N.inverse() * A))
    expression = fp.from_sympy(formula, {H: h.tolist(), W: X, N: 2 * np.eye(3)})
    problem = cp.Problem(cp.Maximize(expression), [cp.sum_squares(X) <= 1])
    assert fp.solve(problem).value == pytest.approx(water_filling(h, 2, 1))


def test_scalars_slices_and_sums():
    x, k, P = sp.Symbol("x"), sp.Symbol("k", integer=True), sp.MatrixSymbol("P", 3, 2)
    formula = (
        sp.sqrt(x) / (1 + x**2) + sp.Sum(P[k, 0], (k, 0, 2)) + sp.Trace(P[1:, :]) - sp.Min(x, 1)
    )
    bindings = {x: cp.Variable(value=4.0), P: np.arange(6).reshape(3, 2)}
    assert fp.from_sympy(formula, bindings).value == pytest.approx(2 / 17 + 6 + 7 - 1)


@pytest.mark.parametrize(
    ("formula", "bindings", "message"),
    [
        (sp.Trace(A * A.adjoint()), {H: np.eye(2)}, "W has no binding"),
        (sp.Trace(A * A.adjoint()), {H: np.eye(2), W: np.eye(3)}, "W has the shape"),
        (sp.Trace(B.inverse()), {G: np.eye(2), W: cp.Variable((2, 2))}, "must stand in a ratio"),
        (sp.Determinant(B), {G: np.eye(2), W: np.eye(2)}, "inside log"),
    ],
)
def test_refusals(formula, bindings, message):
    with pytest.raises(fp.FPError, match=message):
        fp.from_sympy(formula, bindings)
