import numpy as np
import pytest

from fpkit import isac
from tests.support import gaussian


@pytest.fixture
def network():
    return isac.draw_network(
        cells=2, users=2, antennas=4, radar_antennas=6, user_antennas=2, frames=8
    )


def test_fisher_information_is_its_definition(rng, network):
    """2 (∂υ/∂θ)ᴴ Q⁻¹ ∂υ/∂θ, for the vectorised echo of symbols with S Sᴴ = T I."""
    beams, sensing = gaussian(rng, 2, 2, 4, 2), network.sensing
    symbols = np.sqrt(8) * np.linalg.qr(gaussian(rng, 8, 4)).Q.T

    def echo(shift):
        response = isac.response(network.but(theta=sensing.theta + shift), 0)
        return (response @ np.hstack(beams[0]) @ symbols).ravel(order="F")

    derivative, clutter = (echo(1e-6) - echo(-1e-6)) / 2e-6, sensing.G[0][1] @ np.hstack(beams[1])
    Q = np.kron(np.eye(8), clutter @ clutter.conj().T + sensing.radar_noise[0] * np.eye(6))
    definition = 2 * (derivative.conj() @ np.linalg.solve(Q, derivative)).real
    assert isac.fisher_information(network, beams)[0] == pytest.approx(definition, rel=1e-6)


def test_the_error_falls_with_snr_and_stays_above_the_bound(network):
    rough = network.but(theta=network.sensing.theta + 0.03, beta=1e-8)
    beams, errors = isac.solve(rough).beamformers, []
    for xi in (1e-4, 1e-3, 1e-2):
        truth = network.but(xi=xi)
        found = [
            isac.estimate_angle(*isac.simulate_echo(truth, beams, seed)[0]) for seed in range(150)
        ]
        errors.append(np.mean((np.array(found) - truth.sensing.theta[0]) ** 2))
        bound = 1 / isac.fisher_information(truth, beams)[0]
        assert bound < errors[-1] < 100 * bound
    assert errors[0] > 30 * errors[1] > 900 * errors[2]


def test_without_noise_the_angle_is_found_between_grid_points(rng):
    sent, angle = gaussian(rng, 16, 30), 0.31234567
    echo = np.outer(isac.steering(angle, 12), isac.steering(angle, 16)) @ sent
    assert isac.estimate_angle(sent, echo) == pytest.approx(angle, abs=1e-8)
