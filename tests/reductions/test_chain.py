"""Points and dual values come back through the chain as CVXPY would give them."""

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit.reading.model import eliminated, read

GAINS = np.array([9.0, 1.0])


def served(rates, t, power):
    return cp.Problem(cp.Maximize(cp.sum(t)), [power <= 1, t <= rates, t <= np.array([0.5, 9])])


def test_an_eliminated_variable_and_its_limits_get_their_values():
    W, t = cp.Variable((2, 2), complex=True), cp.Variable(2)
    problem = served(fp.rates(np.diag(GAINS**0.5) @ W), t, cp.sum_squares(W))
    assert eliminated(read(problem)).layout.variables == [W]
    p, twin_t = cp.Variable(2, nonneg=True), cp.Variable(2)
    twin = served(cp.log1p(cp.multiply(GAINS, p)), twin_t, cp.sum(p))
    assert fp.solve(problem).value == pytest.approx(twin.solve(cp.CLARABEL))
    assert t.value == pytest.approx(twin_t.value, abs=1e-5)
    for own, theirs in zip(problem.constraints, twin.constraints, strict=True):
        assert own.dual_value == pytest.approx(theirs.dual_value, abs=1e-4)


def test_a_start_loses_only_the_eliminated_coordinates():
    W, t = cp.Variable((2, 2), value=[[0.1, 0.2], [0.3, 0.4]]), cp.Variable(2, value=[7, 8])
    model = read(served(fp.rates(W), t, cp.sum_squares(W)))
    assert sorted(eliminated(model).restrict(model.layout.current())) == [0.1, 0.2, 0.3, 0.4]


def test_attributes_add_constraints_that_the_user_does_not_see():
    x = cp.Variable(2, bounds=[0.5, 3])
    problem = cp.Problem(cp.Maximize(x[0] / (1 + x[1])), [cap := cp.sum(x) <= 2])
    assert fp.solve(problem).value == pytest.approx(1)
    assert problem.constraints == [cap]
    assert cap.dual_value == pytest.approx(1 / 1.5, rel=1e-5)
