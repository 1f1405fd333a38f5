import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from tests.support import broadcast, gaussian


@pytest.fixture
def setting(rng):
    H = gaussian(rng, 3, 2, 4)
    problem, W = broadcast(H, streams=2)
    W.value = gaussian(rng, 4, 6) / 6
    return problem, W, H


def test_the_auxiliary_variables_are_the_papers(setting):
    problem, W, H = setting
    found, curvature = fp.surrogate(problem, "nonhomogeneous").auxiliaries, 0
    for k, h in enumerate(H):
        A, U = h @ W.value[:, 2 * k : 2 * k + 2], 0.1 * np.eye(2) + fp.gram(h @ W).value
        gamma, Y = A.conj().T @ np.linalg.solve(U - A @ A.conj().T, A), np.linalg.solve(U, A)
        assert found["Gamma"][k] == pytest.approx(gamma)
        assert found["Y"][k] == pytest.approx(Y)
        curvature = curvature + h.conj().T @ Y @ (np.eye(2) + gamma) @ Y.conj().T @ h
    assert found["lambda"][W] == pytest.approx(np.linalg.eigvalsh(curvature)[-1])
    assert np.array_equal(found["Z"][W], W.value)


@pytest.mark.parametrize(
    ("transform", "algorithm"),
    [("quadratic", "conventional"), ("nonhomogeneous", "nonhomogeneous")],
)
def test_maximising_it_in_cvxpy_is_one_iteration(setting, transform, algorithm):
    problem, W, _ = setting
    start, bound = W.value, fp.surrogate(problem, transform).expression
    assert bound.value == pytest.approx(problem.objective.value)
    cp.Problem(cp.Maximize(bound), problem.constraints).solve(cp.CLARABEL)
    theirs, W.value = W.value, start
    fp.solve(problem, algorithm, max_iters=1)
    assert W.value == pytest.approx(theirs, abs=1e-4)


def test_a_minimised_objective_is_bounded_from_above():
    x = cp.Variable(2, value=[1.0, 2.0], nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum((x + 1) / (x[::-1] + 2))), [x <= 3])
    bound = fp.surrogate(problem).expression
    assert bound.is_convex()
    x.value = [1.2, 1.7]
    assert bound.value > problem.objective.value


def test_it_needs_values_and_a_known_transform(setting):
    problem, W, _ = setting
    with pytest.raises(fp.OptionError, match="Did you mean 'quadratic'"):
        fp.surrogate(problem, "quadratc")
    W.value = None
    with pytest.raises(fp.MissingValueError, match="W has none"):
        fp.surrogate(problem)
