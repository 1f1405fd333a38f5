import pytest

from tests.networks import Case, judge

pytestmark = pytest.mark.filterwarnings("ignore")

#: Tight floors above 75 dB, whose first feasible point is hard to find.
HARD = [42, 285, 407, 640]
#: A blocked link under a budget, and two users with one channel.
DEGENERATE = [171, 1097]
#: Rates that level off below their floors when all beams grow alike.
SATURATED = 1470
#: A budget that binds, of which the answer leaves a millionth unused.
ALL_BUT_SPENT = 1293


@pytest.mark.parametrize("seed", [*range(12), *HARD, *DEGENERATE, SATURATED, ALL_BUT_SPENT])
def test_a_random_network_gets_a_true_value_status_and_dual_value(seed):
    case, *results = judge(seed)
    assert seed not in HARD or {result.status for result in results} == {"optimal"}, case


def test_stiff_floors_do_not_make_a_huge_power_look_stationary():
    result, (beams,), _ = Case(SATURATED).solve(0)
    again = Case(SATURATED).solve(0, [1e8 * beams])[0]
    assert again.status == "user_limit" or again.value == pytest.approx(result.value, rel=1e-3)
