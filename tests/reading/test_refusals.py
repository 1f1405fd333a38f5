import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import fpkit as fp
from fpkit.assembly import stacking
from fpkit.expressions import tree

H = cp.Constant(np.array([[1.0, 2.0], [0.5, -1.0]]), name="H")
G = cp.Constant(np.array([[0.3, 1.0], [2.0, 1.0]]), name="G")
I = np.eye(2)


def deep(W):
    for _ in range(tree.MAX_DEPTH + 1):
        W = I @ W
    return fp.rate(W, I)


REFUSED = {
    r"subtracts gram\(G @ W\), which is not one": lambda W: fp.rate(H @ W, I - fp.gram(G @ W)),
    r"subtracts gram\(H @ W\)": lambda W: fp.rate(
        H @ W, I + fp.gram(H @ W[:, :1]) - fp.gram(H @ W)
    ),
    r"subtracts gram\(G": lambda W: fp.rate(H @ W, I + fp.gram(G @ W) - 2 * fp.gram(G @ W)),
    r"maximum\(W, 0\) has no derivative at its kink": lambda W: fp.rate(H @ cp.pos(W), I),
    "denominator is not Hermitian for all values": lambda W: fp.rate(H @ W, I + W),
    r"Write \(1 \+ exp\(W\[0, 0\]\)\) \* np.eye": lambda W: fp.rate(
        H @ W, 1 + cp.exp(W[0, 0]) + fp.gram(G @ W)
    ),
    r"Write 0.1 \* np.eye\(2\)": lambda W: fp.rate(H @ W, 0.1 + fp.gram(G @ W)),
    "noise matrix is not Hermitian": lambda W: fp.rate(W, np.array([[1, 0.5], [0, 1]]) * 1e-13),
    "not positive semidefinite": lambda W: fp.rate(W, np.array([[1, 2], [2, 1]]) * 1e-13),
    "coefficient matrix is not positive": lambda W: cp.trace(np.diag([2, -1]) @ fp.ratio(W, I)),
    r"@ W holds NaN": lambda W: fp.rate(np.array([[1, np.nan], [0, 1]]) @ W, I),
    "holds infinity": lambda W: fp.rate(W, np.diag([1, np.inf])),
    "entries share their arguments": lambda W: cp.sum(cp.cummax(W)),
    "problem inside an expression": lambda W: (
        fp.rate(W, I)
        + partial_optimize(cp.Problem(cp.Maximize(-cp.norm(W - cp.Variable()))), dont_opt_vars=[W])
    ),
    "nested more than": deep,
    "the limit is": lambda W: fp.rate(W, I) - cp.sum_squares(cp.Variable((10**5, 10**5))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause_and_changes_nothing(message):
    W = cp.Variable((2, 2), name="W", value=I / 2)
    problem = cp.Problem(cp.Maximize(REFUSED[message](W)), [cp.sum_squares(W) <= 1])
    assert not fp.is_fp(problem)
    with pytest.raises(fp.FPError, match=message):
        problem.solve(method="fp")
    assert np.array_equal(W.value, I / 2)


@pytest.mark.parametrize(
    ("message", "objective"),
    [
        ("entry by entry", lambda W: cp.min(fp.ratio(W, I + fp.gram(H @ W)))),
    ],
)
def test_what_the_conic_step_has_no_bound_for(message, objective):
    W = cp.Variable((2, 2), name="W", value=I / 2)
    with pytest.raises(fp.FPError, match=message):
        fp.solve(cp.Problem(cp.Maximize(objective(W)), [cp.sum_squares(W) <= 1]), step="conic")


def test_a_parameter_needs_a_value_to_solve_but_not_to_be_accepted():
    W, gain = cp.Variable((2, 2)), cp.Parameter(name="gain")
    problem = cp.Problem(cp.Maximize(fp.rate(gain * W, I)), [cp.sum_squares(W) <= 1])
    assert fp.is_fp(problem)
    with pytest.raises(fp.MissingValueError, match="gain"):
        fp.solve(problem)


def test_a_denominator_that_is_singular_at_the_start():
    W = cp.Variable((2, 2), value=np.ones((2, 2)) / 2)
    problem = cp.Problem(cp.Maximize(fp.rate(H @ W, fp.gram(G @ W))), [cp.sum_squares(W) <= 1])
    with pytest.raises(fp.DomainError, match=r"ratio\(H @ .* is singular"):
        fp.solve(problem)
    assert (W.value == 0.5).all()


def test_a_ratio_in_an_equality_is_solved_but_not_by_the_conic_step():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [fp.rate(x, I) == 1])
    with pytest.raises(fp.FormError, match="does not just define a variable") as refusal:
        fp.solve(problem, step="conic")
    assert ">=" not in str(refusal.value)
    assert fp.solve(problem).value == pytest.approx(np.e - 1)


def test_a_hermitian_matrix_is_not_called_otherwise():
    W, S = cp.Variable((3, 1), complex=True), cp.Variable((3, 3), hermitian=True)
    budget = cp.real(cp.trace(W @ W.H + S)) <= 1
    problem = cp.Problem(cp.Minimize(cp.tr_inv(W @ W.H + S)), [S >> 0, budget])
    assert fp.solve(problem, step="conic").value == pytest.approx(9, rel=1e-4)


def test_a_start_that_is_not_finite():
    x = cp.Variable(2, name="x")
    x.save_value(np.array([1, np.nan]))
    with pytest.raises(fp.DataError, match="value of x"):
        fp.solve(cp.Problem(cp.Maximize(fp.rate(x, I)), [cp.norm(x) <= 1]))


def test_maps_too_large_to_write_out():
    W = cp.Variable((600, 600))
    objective = cp.Maximize(fp.rate(np.ones((300, 600)) @ W.T, np.eye(300)))
    with pytest.raises(fp.LimitError, match="Written out"):
        fp.solve(cp.Problem(objective, [cp.sum_squares(W) <= 1]), step="exact")


def test_a_rate_with_too_many_streams(monkeypatch):
    monkeypatch.setattr(stacking, "MAX_ENTRIES", 399)
    W = cp.Variable((2, 20))
    with pytest.raises(fp.LimitError, match="order 20, with 400 entries"):
        fp.solve(cp.Problem(cp.Maximize(fp.rate(W, I)), [cp.sum_squares(W) <= 1]))


def test_nesting_within_the_limit_is_solved():
    inner = W = cp.Variable((2, 2))
    for _ in range(tree.MAX_DEPTH // 2 - 5):
        inner = (I @ inner).T
    problem = cp.Problem(cp.Maximize(fp.rate(inner, I)), [cp.sum_squares(W) <= 2])
    assert fp.solve(problem).value == pytest.approx(2 * np.log(2))
