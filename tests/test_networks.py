import pytest

from tests.networks import judge

pytestmark = pytest.mark.filterwarnings("ignore")

#: Tight floors above 75 dB, whose first feasible point is hard to find.
HARD = [42, 285, 407, 640]
#: A blocked link under a budget, and two users with one channel.
DEGENERATE = [171, 1097]


@pytest.mark.parametrize("seed", [*range(12), *HARD, *DEGENERATE])
def test_a_random_network_gets_a_true_value_status_and_dual_value(seed):
    case, *results = judge(seed)
    assert seed not in HARD or {result.status for result in results} == {"optimal"}, case
