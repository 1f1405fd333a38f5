import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import fpkit as fp
from fpkit import isac, tuning
from fpkit.assembly import routing
from tests.support import ALGORITHMS, ascending, broadcast, gaussian, water_filling


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_the_shortcuts_of_large_models_change_no_iterate(monkeypatch, algorithm):
    scene = isac.draw_network(1, cells=3, users=14, antennas=40, beta=1e-9, power=1)
    fast = isac.solve(scene, algorithm=algorithm, max_iters=25, tol=0).result.history
    monkeypatch.setattr(tuning, "LARGE_WORK", np.inf)
    monkeypatch.setattr(tuning, "SPLIT_WORK", np.inf)
    monkeypatch.setattr(routing, "_low_rank_basis", lambda *_: None)
    plain = isac.solve(scene, algorithm=algorithm, max_iters=25, tol=0).result.history
    assert fast == pytest.approx(plain, rel=1e-8)


@pytest.mark.parametrize("iterations", [3, 2000])
def test_single_precision_does_not_reach_the_result(iterations):
    scene = isac.draw_network(1, cells=3, users=14, antennas=40, beta=1e-11)
    with ascending():
        solution = isac.solve(scene, max_iters=iterations)
    truth = solution.sum_rate * np.log(2) + 1e-11 * solution.fisher.sum()
    assert solution.result.value == pytest.approx(truth, rel=1e-12)
    assert (solution.result.status == "optimal") == (iterations > 3)


@pytest.mark.parametrize("algorithm", ["nonhomogeneous", "fast"])
def test_inverse_free_updates_factorise_nothing_large(rng, monkeypatch, algorithm):
    W = cp.Variable((40, 4), complex=True)
    H, G = gaussian(rng, 2, 24, 40) / 20
    objective = fp.rate(H @ W[:, :2], np.eye(24) + fp.gram(H @ W[:, 2:]))
    objective += cp.trace(fp.ratio(G @ W[:, 2:], np.eye(24) + fp.gram(G @ W[:, :2])))
    problem = cp.Problem(cp.Maximize(objective), [cp.sum_squares(W) <= 10])
    orders, watching = [], [False]

    def spy(module, name):
        original = getattr(module, name)

        def wrapped(matrix, *args, **kwargs):
            orders.extend([min(matrix.shape[-2:])] * watching[0])
            return original(matrix, *args, **kwargs)

        monkeypatch.setattr(module, name, wrapped)

    for name in ("cholesky", "eigh", "eigvalsh", "inv", "solve", "svd", "qr"):
        spy(np.linalg, name)
    spy(fp.linalg, "lower_factor")

    def unwatched(owner, name):
        original = getattr(owner, name)

        def wrapped(*args):
            watching[0] = False
            found = original(*args)
            watching[0] = True
            return found

        monkeypatch.setattr(owner, name, wrapped)

    unwatched(fp.program.sums.matrix.MatrixObjective, "at")  # the history needs the true objective
    unwatched(fp.solver.api, "audit_if_due")
    result = fp.solve(problem, algorithm, max_iters=1500)
    assert 0 < max(orders) <= 16
    assert result.value == pytest.approx(fp.solve(problem).value, rel=1e-4)


def test_many_antennas_form_no_square_matrix(rng):
    H = gaussian(rng, 4, 2, 2560)
    problem, _ = broadcast(H, noise=100, streams=2)
    tracemalloc.start()
    result = fp.solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2560**2 * 16 / 4
    small, _ = broadcast(H @ scipy.linalg.orth(H.reshape(8, -1).conj().T), noise=100, streams=2)
    assert result.value == pytest.approx(fp.solve(small).value, rel=1e-8)


@pytest.mark.parametrize("started", [False, True])
@pytest.mark.parametrize("decibels", [-40, 0, 40, 80, 120])
def test_water_filling_at_any_snr(rng, decibels, started):
    H, noise = gaussian(rng, 1, 3, 4), 10 ** (-decibels / 10)
    problem, W = broadcast(H, noise, streams=3)
    W.value = gaussian(rng, 4, 3) if started else None
    result = fp.solve(problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(water_filling(H[0], noise, 1), rel=1e-8)


def test_zero_forcing_is_reached_at_120_db(rng):
    h = gaussian(rng, 3, 5)
    result = fp.solve(broadcast(h[:, None], 1e-12)[0])
    gains = np.diag(1 / np.linalg.norm(np.linalg.pinv(h), axis=0))
    assert result.status == "optimal"
    assert result.value == pytest.approx(water_filling(gains, 1e-12, 1), rel=1e-8)


def test_the_noise_survives_interference_120_db_above_it(rng):
    Q, x = np.linalg.qr(gaussian(rng, 2, 2)).Q, cp.Variable((2, 2), value=np.eye(2))
    total = 1e-12 * np.eye(2) + fp.gram(Q @ x)
    problem = cp.Problem(cp.Maximize(fp.rate(Q @ x[:, 0], total - fp.gram(Q @ x[:, 0]))))
    assert fp.solve(problem, max_iters=0).history[0] == pytest.approx(np.log1p(1e12), rel=1e-10)


@pytest.mark.parametrize("own", ["excluded", "included"])
@pytest.mark.parametrize("function", [fp.rate, lambda A, B: cp.trace(fp.ratio(A, B))])
def test_a_wide_block_is_read_right_wherever_the_signal_stands(rng, monkeypatch, function, own):
    monkeypatch.setattr(tuning, "LARGE_WORK", 0)
    W, terms = cp.Variable((3, 8), complex=True), []
    for k, H in enumerate(gaussian(rng, 4, 2, 3)):
        A, B = H @ W[:, 2 * k : 2 * k + 2], np.eye(2) + fp.gram(H @ W)
        terms.append(function(A, B if own == "included" else B - fp.gram(A)))
    objective = cp.Maximize(sum(terms) - 0.1 * cp.sum_squares(W))
    assert fp.verify(cp.Problem(objective, [cp.sum_squares(W) <= 1]), samples=9).ok
