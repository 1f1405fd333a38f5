import cvxpy as cp
import numpy as np
import pytest

from fpkit.reading.model import read

SETS = {
    "box": lambda X: [X >= -0.2, X[0] <= [0.1, 0.2, 0.3], 2 * X[1, 1] == 1],
    "rows": lambda X: [cp.norm(X, axis=1) <= [0.5, 9]],
    "modulus": lambda X: [cp.abs(X) <= 0.4],
    "budget": lambda X: [X >= 0, X <= 0.6, cp.sum(cp.multiply(1 + np.eye(2, 3), X)) <= 1],
    "budgets": lambda X: [X >= 0.05, cp.sum(X, axis=1) <= 0.7],
    "loads": lambda X: [X >= 0, cp.sum_squares(X, axis=1) <= [0.3, 9]],
    "loads in a box": lambda X: [X >= 0.1, X <= 0.4, cp.sum_squares(X) <= 0.3],
    "mixed": lambda X: [cp.sum_squares(X[0]) <= 0.1, X[1, :2] >= 0.5],
}


@pytest.mark.parametrize("name", SETS)
def test_projections_agree_with_cvxpy(rng, name):
    X = cp.Variable((2, 3))
    for target in rng.standard_normal((4, 2, 3)):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), SETS[name](X))
        reading = read(problem)
        problem.solve(cp.SCS, eps=1e-10)
        assert not reading.other_constraints
        found = reading.region.project(target.ravel(order="F"))
        assert found == pytest.approx(X.value.ravel(order="F"), abs=1e-5)


def test_overlapping_sets_are_left_to_the_conic_step():
    X = cp.Variable((2, 3))
    total, rows = cp.sum_squares(X) <= 1, cp.norm(X, axis=1) <= 0.8
    others = read(cp.Problem(cp.Minimize(cp.sum(X)), [total, rows])).other_constraints
    assert len(others) == 1
    assert others[0] is rows
