import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from tests.support import gaussian


def gain(z):
    return cp.square(cp.abs(z))


def test_a_phasor_is_the_exponential(rng):
    angles = cp.Variable((2, 3), value=rng.normal(0, 5, (2, 3)))
    assert fp.phasor(angles).value == pytest.approx(np.exp(1j * angles.value))
    with pytest.raises(fp.DataError, match="real angle"):
        fp.phasor(1j * angles)


@pytest.mark.parametrize("lower", [None, 0, -np.pi])
def test_phases_align(rng, lower):
    """Also where the best phase lies across the end of its range."""
    h, angles = gaussian(rng, 20), cp.Variable(20)
    bounds = [] if lower is None else [angles >= lower, angles <= lower + 2 * np.pi]
    result = fp.solve(cp.Problem(cp.Maximize(gain(1 + h @ fp.phasor(angles))), bounds))
    assert (result.status, result.value) == ("optimal", pytest.approx((1 + np.abs(h).sum()) ** 2))
    assert all(bound.value() and not bound.dual_value.any() for bound in bounds)


def test_a_phase_that_cannot_go_round_keeps_its_bounds():
    angle = cp.Variable(bounds=[0, 1])
    fp.solve(cp.Problem(cp.Maximize(gain(1 + fp.phasor(angle - 2)))))
    assert angle.value == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_two_movable_antennas_against_a_grid(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(2)
    paths, waves = gaussian(rng, 4), 2 * np.pi * rng.uniform(-1, 1, 4)
    channel = paths @ fp.phasor(cp.outer(waves, x))
    spaced = [x >= 0, x <= 3, cp.diff(x) >= 0.5]
    result = fp.solve(cp.Problem(cp.Maximize(cp.sum_squares(channel)), spaced), starts=8)
    grid = np.linspace(0, 3, 601)
    each = np.abs(paths @ np.exp(1j * np.outer(waves, grid))) ** 2
    best = np.add.outer(each, each)[np.subtract.outer(grid, grid) >= 0.5 - 1e-12].max()
    assert result.status == "optimal"
    assert best * (1 - 1e-9) <= result.value <= best * 1.001


def test_a_distance_in_a_signal_and_in_its_interference():
    x = cp.Variable(bounds=[0, 4])
    signal, jammer = (
        cp.reshape(cp.sqrt(1 + cp.square(x - at)) ** -1, 1, order="F") for at in (1, 0)
    )
    result = fp.solve(cp.Problem(cp.Maximize(fp.rate(signal, np.eye(1) + 9 * fp.gram(jammer)))))
    grid = np.linspace(0, 4, 40_001)
    right = np.log1p(1 / (1 + (grid - 1) ** 2) / (1 + 9 / (1 + grid**2))).max()
    assert result.value == pytest.approx(right)


def test_a_complex_quotient():
    z = cp.Variable(complex=True)
    result = fp.solve(cp.Problem(cp.Maximize(gain((z - 1) / (z + 1))), [cp.abs(z) <= 0.5]))
    assert (result.value, z.value) == (pytest.approx(9), pytest.approx(-0.5, abs=1e-5))


def test_a_variable_that_multiplies_itself():
    """‖T² w‖ is at most ‖T‖², which a matrix of rank one attains."""
    T = cp.Variable((3, 3))
    goal = cp.Maximize(fp.rate(T @ T @ np.array([1.0, 0, 0]), np.eye(3)))
    assert fp.solve(cp.Problem(goal, [cp.sum_squares(T) <= 2])).value == pytest.approx(np.log(5))


@pytest.mark.parametrize("goal", ["rate", "power"])
def test_pinching_antennas_come_to_rest_above_their_user(goal):
    """Each beamformer's phase must follow its antenna through thousands of turns."""
    wavelength, offsets = 0.0107, np.array([-4.0, 0.0, 4.0])
    x, w = cp.Variable(3), cp.Variable(3, complex=True)
    distances = cp.sqrt(cp.square(x - 15) + offsets**2 + 9)
    snr = gain((fp.phasor(-2 * np.pi / wavelength * (distances + 1.4 * x)) / distances) @ w)
    best, on_the_waveguide = np.sum(1 / (offsets**2 + 9)), [x >= 0, x <= 20]
    if goal == "rate":
        limits, right = [*on_the_waveguide, cp.sum_squares(w) <= 100], np.log1p(100 * best)
        result = fp.solve(cp.Problem(cp.Maximize(cp.log(1 + snr)), limits))
    else:
        limits, right = [*on_the_waveguide, snr >= 10], 10 / best
        result = fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(w)), limits))
    assert (result.status, result.value) == ("optimal", pytest.approx(right, rel=1e-6))
    assert x.value == pytest.approx(15, abs=0.02)
