from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from tests.support import broadcast, gaussian


@pytest.mark.parametrize("step", ["exact", "weighted"])
def test_a_sum_of_rates_starts_from_regularised_zero_forcing(rng, step):
    H = gaussian(rng, 3, 5)
    problem, W = broadcast(H[:, None], noise=0.2, power=4)
    fp.solve(problem, step=step, max_iters=0)
    forcing = H.conj().T @ np.linalg.inv(H @ H.conj().T + 0.2 * 3 / 4 * np.eye(3))
    assert np.abs(W.value) == pytest.approx(2 * np.abs(forcing) / np.linalg.norm(forcing), abs=5e-3)


def test_another_objective_starts_with_every_user_matched_and_on(rng):
    H, W = gaussian(rng, 3, 5) * [[1], [1e-2], [1e-4]], cp.Variable((5, 3), complex=True)
    goal = cp.Maximize(cp.sum(cp.sqrt(fp.rates(H @ W))))
    fp.solve(cp.Problem(goal, [cp.sum_squares(W) <= 3]), max_iters=0)
    assert np.abs(np.diag(H @ W.value)) == pytest.approx(np.linalg.norm(H, axis=1), rel=5e-3)


def test_further_starts_never_lose_to_the_first(rng):
    H = gaussian(rng, 6, 1, 3)
    one, many = (fp.solve(broadcast(H, noise=0.01)[0], starts=n) for n in (1, 12))
    assert many.start_values[0] == one.value
    assert (many.status, many.start_values.size) == ("optimal", 12)
    assert many.value == many.start_values.max() > many.start_values.min()


@pytest.mark.parametrize("as_parameter", [False, True])
def test_with_more_users_than_antennas_the_start_selects_good_ones(rng, as_parameter):
    """Against zero-forcing with equal powers, to the best pair of users."""
    found, best = [], []
    for H in 30 * gaussian(rng, 12, 5, 2):
        W = cp.Variable((2, 5), complex=True)
        channel = cp.Parameter(H.shape, complex=True, value=H) if as_parameter else H
        goal = cp.Maximize(cp.sum(fp.rates(channel @ W)))
        found.append(fp.solve(cp.Problem(goal, [cp.sum_squares(W) <= 1])).value)
        costs = np.linalg.norm(np.linalg.inv(H[list(combinations(range(5), 2))]), axis=1) ** 2
        best.append(np.log1p(0.5 / costs).sum(axis=1).max())
    assert np.mean(found) >= 0.995 * np.mean(best)


def test_the_last_solution_is_a_start_only_while_it_suits_the_data(rng):
    H, W = cp.Parameter((4, 4), complex=True), cp.Variable((4, 4), complex=True)
    problem = cp.Problem(cp.Maximize(cp.sum(fp.rates(H @ W))), [cp.sum_squares(W) <= 1])
    draws, looped = 30 * gaussian(rng, 6, 4, 4), []
    for H.value in draws:
        looped.append(fp.solve(problem).value)
    assert looped == pytest.approx(fp.solve_batch(problem, {H: draws}, warm_start=False).values)
    assert looped == pytest.approx(fp.solve_batch(problem, {H: draws}).values)
    H.value = 1.01 * draws[-1]
    before = problem.objective.value
    assert fp.solve(problem).history[0] == pytest.approx(before)
