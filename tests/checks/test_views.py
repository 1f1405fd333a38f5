"""The checks on covariances, powers, inner maps and discrete variables."""

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from tests.support import gaussian


def wiretap(rng):
    Q = cp.Variable((3, 3), hermitian=True)
    rates = [cp.log_det(np.eye(2) + H @ Q @ H.conj().T) for H in gaussian(rng, 2, 2, 3)]
    return cp.Maximize(rates[0] - rates[1]), [Q >> 0, cp.real(cp.trace(Q)) <= 5]


def uplink(rng):
    H, p = gaussian(rng, 2, 3), cp.Variable(3, nonneg=True)
    rest = np.eye(2) + H[:, 1:] @ cp.diag(p[1:]) @ H[:, 1:].conj().T
    return cp.Maximize(fp.rate(cp.sqrt(p[0]) * H[:, 0], rest) + cp.sqrt(p[1])), [cp.sum(p) <= 2]


def angles(rng):
    W, theta = cp.Variable((2, 2), complex=True), cp.Variable(4, name="theta")
    H = gaussian(rng, 2, 4) @ cp.diag(fp.phasor(theta)) @ gaussian(rng, 4, 2)
    return cp.Maximize(cp.sum(fp.rates(H @ W))), [cp.sum_squares(W) <= 1]


def selection(rng):
    W, on = cp.Variable((4, 2), complex=True), cp.Variable(4, boolean=True)
    goal = cp.Maximize(cp.sum(fp.rates(gaussian(rng, 2, 4) @ cp.diag(on) @ W)))
    return goal, [cp.sum_squares(W) <= 1, cp.sum(on) == 2]


@pytest.mark.parametrize("kind", [wiretap, uplink, angles, selection])
def test_the_bounds_hold_and_the_steps_agree(rng, kind):
    problem = cp.Problem(*kind(rng))
    value = fp.solve(problem).value
    assert (report := fp.verify(problem, samples=5)).ok, report
    assert (report := fp.cross_check(problem)).ok, report
    assert ("No choice was judged" in str(report)) == (kind is selection)
    bound = fp.surrogate(problem).expression
    assert bound.value == pytest.approx(value)
    assert set(bound.variables()) <= set(problem.variables())


def test_a_bound_in_the_angles_is_a_bound(rng):
    problem = cp.Problem(*angles(rng))
    value, (theta,) = fp.solve(problem).value, (v for v in problem.variables() if v.is_real())
    bound = fp.surrogate(problem, block=theta).expression
    assert bound.value == pytest.approx(value)
    for theta.value in rng.uniform(-4, 4, (9, 4)):
        assert bound.value < problem.objective.value
    assert "not concave" in str(fp.verify(problem, samples=5))


def test_a_bound_that_exists_only_in_the_factor():
    Q, I = cp.Variable((2, 2), PSD=True, name="Q", value=np.eye(2)), np.eye(2)
    problem = cp.Problem(cp.Minimize(fp.rate(I, I + Q)), [cp.trace(Q) <= 2])
    with pytest.raises(fp.FormError, match="only in the factor of Q"):
        fp.surrogate(problem)
    assert "gram(root(Q))" in str(fp.verify(problem, samples=5))


def test_a_transform_that_does_not_apply_gets_no_verdict(rng):
    x = cp.Variable(2, bounds=[1, 2])
    problems = (
        cp.Problem(*wiretap(rng)),
        cp.Problem(cp.Maximize(cp.sqrt(x[0]) / cp.exp(x[1]) + x[1])),
    )
    names = [[check.name for check in fp.verify(p, samples=5).checks] for p in problems]
    assert names == [["objective ≥ tangent"], ["objective ≥ quadratic"]]


def test_a_function_without_a_bound_is_said_not_to_be_judged():
    x = cp.Variable(bounds=[0, 1])
    report = fp.verify(cp.Problem(cp.Maximize(cp.nlp.tan(x))))
    assert not report.ok
    assert "not run" in str(report)
    assert "program against the evaluator" in str(report)
