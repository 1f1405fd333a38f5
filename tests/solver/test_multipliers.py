import cvxpy as cp
import pytest

import fpkit as fp
from fpkit import isac, tuning
from tests.support import ascending, gaussian, user_rates, water_filling


@pytest.fixture
def network():
    return isac.draw_network(3, cells=2, users=2, antennas=4, user_antennas=1, power=10, beta=0)


def test_multipliers_agree_with_the_conic_step(network):
    floors = 1.5 * isac.solve(network).fisher
    ours, conic = (isac.solve(network, floors, step=step) for step in ("multipliers", "conic"))
    assert (ours.result.status, conic.result.status) == ("optimal", "optimal")
    assert ours.result.value == pytest.approx(conic.result.value, rel=1e-5)
    assert (ours.fisher >= floors).all()


def test_slack_constraints_change_nothing(network):
    free = isac.solve(network)
    held = isac.solve(network, free.fisher / 2, step="multipliers")
    assert held.result.value == pytest.approx(free.result.value)


def test_a_large_network_takes_multipliers_by_itself(monkeypatch):
    monkeypatch.setattr(tuning, "MANY_UNKNOWNS", 1000)
    network = isac.draw_network(users=4, antennas=16, user_antennas=2, beta=0)
    floors = 3 * isac.solve(network).fisher
    with ascending():
        solution = isac.solve(network, floors)
    assert (solution.result.plan.step, solution.result.status) == ("multipliers", "optimal")
    assert (solution.fisher >= floors).all()


def test_floors_out_of_reach(network):
    result = fp.solve(isac.declare(network, 1e30).problem, step="multipliers")
    assert result.status == "infeasible_inaccurate"


def test_least_power_for_a_rate(rng):
    H, W = gaussian(rng, 1, 3, 60), cp.Variable((60, 3), complex=True)
    floor = user_rates(H, W, 1, 3)[0] >= water_filling(H[0], 1, 0.2)
    result = fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(W)), [floor]), step="multipliers")
    assert (result.plan.step, result.status) == ("multipliers", "optimal")
    assert result.value == pytest.approx(0.2, rel=1e-5)


def test_convex_constraints_that_cannot_hold_are_proved_so(rng):
    H, W = gaussian(rng, 2, 2, 40), cp.Variable((40, 4), complex=True)
    limits = [cp.sum_squares(W) <= 1, cp.sum_squares(H[0] @ W) <= -0.01]
    result = fp.solve(
        cp.Problem(cp.Maximize(sum(user_rates(H, W, 1, 2))), limits), step="multipliers"
    )
    assert (result.plan.step, result.status) == ("multipliers", "infeasible")
