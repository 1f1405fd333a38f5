import cvxpy as cp
import numpy as np
import pytest
import scipy.io

import fpkit as fp
from fpkit import isac
from tests.support import case, gaussian


def by_user(network):
    """The same problem with one variable for each user."""
    W = [[cp.Variable(w.shape, complex=True, value=w) for w in cell] for cell in network.W0]
    everyone = [(i, w) for i, cell in enumerate(W) for w in cell]
    sensing, terms = network.sensing, []
    for l, cell in enumerate(W):
        clutter = sum(fp.gram(sensing.G[l][i] @ w) for i, w in everyone if i != l)
        clutter = clutter + sensing.radar_noise[l] * np.eye(clutter.shape[0])
        for H, own in zip(network.H[l], cell, strict=True):
            others = sum(fp.gram(H[i] @ w) for i, w in everyone if w is not own)
            terms.append(fp.rate(H[l] @ own, network.noise[l] * np.eye(len(H[l])) + others))
            echo = fp.ratio(isac.response_derivative(network, l) @ own, clutter)
            terms.append(2 * sensing.frames[l] * sensing.beta[l] * cp.trace(echo))
    budgets = [
        sum(map(cp.sum_squares, cell)) <= P for cell, P in zip(W, network.power, strict=True)
    ]
    return cp.Problem(cp.Maximize(sum(terms)), budgets)


@pytest.mark.parametrize("declare", [lambda network: isac.declare(network).problem, by_user])
@pytest.mark.parametrize("algorithm", ["conventional", "nonhomogeneous", "fast"])
def test_the_papers_histories(declare, algorithm):
    known = np.genfromtxt(case("isac_small_histories.csv"), delimiter=",", names=True)[algorithm]
    problem = declare(isac.load_network(case("isac_small.npz")))
    assert fp.solve(problem, algorithm, max_iters=20, tol=0).history == pytest.approx(
        known, abs=1e-8
    )


def test_cells_and_users_of_different_sizes(rng):
    antennas, heights = [3, 5, 2], [[1, 2], [3], []]
    H = [[[gaussian(rng, m, n) for n in antennas] for m in cell] for cell in heights]
    G = [[gaussian(rng, m, n) for n in antennas] for m in (2, 4, 3)]
    sensing = isac.Sensing(G, [0.1, -0.4, 0.7], 0.1, 1, 4, [1e-3, 2e-3, 1])
    network = isac.Network(H, [1, 2, 3], 0.5, [[1, 2], [3], []], [[1, 2], [2], []], sensing)
    solution = isac.solve(network)
    assert [[w.shape for w in cell] for cell in solution.beamformers] == [
        [(3, 1), (3, 2)],
        [(5, 2)],
        [],
    ]
    nats = np.log(2) * np.concatenate(solution.rates) @ [1, 2, 3]
    assert solution.result.value == pytest.approx(nats + solution.fisher @ [1e-3, 2e-3, 1])
    assert np.linalg.norm(solution.beamformers[1][0]) ** 2 <= 2 + 1e-12


def test_the_drawn_network_follows_the_paper():
    geometry, network = isac.draw_geometry(), isac.draw_network(antennas=2)
    offsets = np.array(geometry.users) - geometry.stations[:, None]
    assert 300 < np.abs(offsets).min() < np.abs(offsets).max() < 800 / np.sqrt(3)
    loss = -20 * np.log10(np.abs(np.array(network.H)[..., 0, 0]))
    shadowing = np.einsum("lkl->lk", loss) - 15.3 - 37.6 * np.log10(np.abs(offsets))
    assert (shadowing.mean(), shadowing.std()) == pytest.approx((0, 8), abs=1.2)
    assert np.ptp(loss.mean(axis=(1, 2))) < 2  # wrapped: the centre cell is like the others


def test_the_two_cell_example_goes_in_with_one_line():
    channel = scipy.io.loadmat(case("matlab/two_cell_miso.mat"))["channel"]
    weights = [0.14, 0.21, 0.28, 0.36]
    network = isac.from_channels(
        channel, "rx tx user station", power=10**1.2, noise=1, omega=weights
    )
    assert isac.solve(network, starts=30).result.value / np.log(2) == pytest.approx(
        7.1546, abs=1e-4
    )


def test_the_axes_of_other_tools(rng):
    H = gaussian(rng, 4, 2, 3, 5)  # user, station, rx, tx
    sionna = np.stack([0 * H, H], axis=-1).transpose(0, 2, 1, 3, 4)[None, ..., None, :]
    tools = [
        (
            sionna.astype(np.complex64),
            "batch user rx station tx time subcarrier",
            {"subcarrier": 1},
        ),
        ([H[:, i, ..., None] for i in range(2)], "station user rx tx subcarrier", None),
        ([list(user) for user in H], "user station rx tx carrier snapshot", None),
    ]
    for array, axes, select in tools:
        network = isac.from_channels(
            array, axes, serving=[1, 0, 1, 1], select=select, power=1, noise=1
        )
        assert network.users == [1, 3]
        assert network.H[1][1][0] == pytest.approx(H[2, 0], abs=1e-6)
    with pytest.raises(fp.ShapeError, match="'subcarrier' has length 2"):
        isac.from_channels(*tools[0][:2], power=1, noise=1)
