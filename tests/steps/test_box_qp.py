import cvxpy as cp
import numpy as np
import pytest

from fpkit.steps import box_qp


@pytest.mark.parametrize("newton_steps", [1, 8], ids=["interior", "active set"])
@pytest.mark.parametrize("rank", [3, 12])
def test_the_weights_are_those_of_a_quadratic_program(rng, monkeypatch, rank, newton_steps):
    monkeypatch.setattr(box_qp, "_NEWTON_STEPS", newton_steps)
    roots, linear = rng.standard_normal((4, rank, 8)), rng.standard_normal((4, 8))
    lower, upper = -2.0 * (rng.uniform(size=(4, 8)) < 0.3), rng.uniform(0.1, 5, (4, 8))
    found = box_qp.solve_box_qp(roots.mT @ roots, linear, lower, upper, np.zeros((4, 8)))
    for root, b, low, high, weights in zip(roots, linear, lower, upper, found, strict=True):
        x = cp.Variable(8, bounds=[low, high])
        problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + b @ x))
        best, x.value = problem.solve(cp.CLARABEL), np.clip(weights, low, high)
        assert x.value == pytest.approx(weights, abs=1e-9)
        assert problem.objective.value == pytest.approx(best, abs=1e-6)
