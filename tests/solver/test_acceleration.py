import numpy as np
import pytest

import fpkit as fp
from fpkit import isac
from tests.support import broadcast, case, gaussian


def test_high_snr_passes_255_within_150_iterations():
    network = isac.load_network(case("high_snr.npz")).but(W0=None)
    assert isac.solve(network, max_iters=150).result.value > 255


@pytest.mark.parametrize(("seed", "users"), [(0, 2), (1, 4), (2, 8), (3, 8)])
def test_high_snr_beats_ten_times_as_many_plain_iterations(seed, users):
    H = gaussian(np.random.default_rng(seed), users, 2, 8)
    plain = fp.solve(broadcast(H, 1e-5, streams=2)[0], "conventional", max_iters=800)
    assert fp.solve(broadcast(H, 1e-5, streams=2)[0], max_iters=80).value > plain.value


def test_a_start_from_the_user_is_climbed_from(rng):
    problem, W = broadcast(gaussian(rng, 3, 2, 6), 1e-6, streams=2)
    W.value = gaussian(rng, 6, 6) / 9
    start = problem.objective.value
    result = fp.solve(problem, max_iters=30)
    assert result.history[0] == pytest.approx(start)
    assert "continuation" not in dict(result.phases)
    assert fp.solve(problem, max_iters=30, warm_start=False).phases[0][0] == "continuation"
