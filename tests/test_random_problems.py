import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from tests.generator import Generator, check_seed, value_of

#: Two poles, a sign that fails, a real signal in complex interference, the square of a rate's
#: square, a start at the zero of a square, and the square of a negated ratio.
RARE = [253, 658, 726, 796, 861, 1628, 1701]
#: Optima at the zero of a square: under a denominator of no known sign, as a start for a second
#: opinion, and where the weighted step hands over near underflow.
FADING = [1191, 1360, 1468]


@pytest.mark.parametrize("seed", [*range(60), *RARE])
def test_a_random_problem_is_refused_or_read_bounded_and_solved(seed):
    outcome = check_seed(seed)
    assert outcome in {0: ("optimal", "user_limit"), 4: ("refused",)}.get(seed % 5, (outcome,))


@pytest.mark.parametrize(
    ("seed", "status"), [(213, "unbounded"), (231, "optimal"), (256, "optimal"), (568, "optimal")]
)
def test_the_conic_step_at_a_pole_and_at_an_optimum_of_zero(seed, status):
    assert {check_seed(seed, "conic", copy) for copy in range(3)} == {status}


def test_the_conic_step_from_a_point_whose_gains_rounding_hides():
    x = cp.Variable(2, value=[1e-10, -2e-10])
    goal = cp.Minimize(cp.log(1 + cp.log(1 + cp.sum_squares(x) / (1 + cp.square(x[0])))))
    result = fp.solve(cp.Problem(goal, [cp.norm(x) <= 1]), step="conic")
    assert (result.status, result.value) == ("optimal", 0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("exponent", [0.5, 0.3])
def test_the_conic_step_takes_the_root_of_a_logarithm_to_zero(exponent, seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(3, value=rng.uniform(-0.5, 0.5, 3))
    leak = cp.log(1 + cp.sum_squares(rng.standard_normal((2, 3)) @ x) / (60 + x[0]))
    problem = cp.Problem(cp.Minimize(cp.power(leak, exponent)), [x >= -0.5, x <= 1])
    result = fp.solve(problem, step="conic")
    assert (result.status, result.value) == ("optimal", 0)


def test_a_cost_that_is_only_small_beside_its_start_is_not_taken_for_zero():
    x = cp.Variable(2, value=[1e8, -1e8])
    cost = cp.sqrt((cp.sum_squares(x) + 1e-12) / (1 + cp.square(x[0] / 1e9)))
    result = fp.solve(cp.Problem(cp.Minimize(cost), [cp.abs(x) <= 1e8]), step="conic")
    assert result.status != "optimal" or result.value == pytest.approx(1e-6, rel=1e-3)


def test_the_range_of_an_affine_map_leaves_the_map_as_it_was():
    """Its sparse matrix has unsorted indices, and both a sign's proof and a rate read it."""
    problem = Generator(338).problem("scalar")
    assert fp.solve(problem, max_iters=0).value == pytest.approx(value_of(problem), rel=1e-12)


@pytest.mark.parametrize("seed", FADING)
@pytest.mark.parametrize("copy", range(5))
def test_a_variable_that_fades_to_an_optimum_of_zero(seed, copy):
    assert check_seed(seed, copy=copy) == "optimal"


@pytest.mark.parametrize("start", [1e-20, -1e-20])
def test_a_start_that_looks_faded_still_climbs(start):
    x = cp.Variable(value=start)
    gain = (x + cp.square(x)) / (1 + cp.square(x))
    result = fp.solve(cp.Problem(cp.Maximize(gain), [cp.abs(x) <= 1]), step="conic")
    assert (result.status, result.value) == ("optimal", pytest.approx(1))


@pytest.mark.parametrize("seed", [1858, 1946])
def test_the_conic_step_takes_over_where_a_signal_is_all_but_nulled(seed):
    assert check_seed(seed) in ("optimal", "user_limit")
