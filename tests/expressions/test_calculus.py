import cvxpy as cp
import numpy as np
import pytest

from fpkit.assembly.sums import matrix_sum
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.layout import Layout
from fpkit.reading.model import read
from tests.generator import Generator, value_of


@pytest.mark.parametrize("seed", range(25))
def test_both_gradients_match_finite_differences_of_cvxpy(rng, seed):
    problem = Generator(seed).problem("closed_form")
    reading = read(problem)
    layout = Layout(reading.layout.variables)
    point, direction = rng.standard_normal((2, layout.size))

    def value(step):
        layout.store(point + step * direction)
        return value_of(problem)

    slope = pytest.approx((value(1e-5) - value(-1e-5)) / 2e-5, rel=1e-5, abs=1e-6)
    assert Evaluator(layout).at(point).gradient(problem.objective.expr) @ direction == slope
    state = matrix_sum(reading).at(point)
    assert 2 * state.minoriser.half_gradient @ direction == slope
    assert np.isclose(state.value, value(0), rtol=1e-10)


@pytest.mark.parametrize(
    ("atom", "point"),
    [
        (cp.norm_inf, [1, 1, 1]),
        (lambda x: cp.sum_largest(x, 1), [2, 2, 2]),
        (lambda x: cp.dotsort(x, np.array([1, 2, 9])), [1, 1, 1]),
        (cp.log_sum_exp, [1e-18, 2e-18, 3e-18]),
        (lambda x: cp.sum(cp.logistic(x)), [1e-18, 2e-18, 3e-18]),
        (lambda x: -cp.geo_mean(x), [1e-9, 1, 1]),
        (lambda x: -cp.harmonic_mean(x), [1e-9, 1, 1]),
    ],
)
def test_tangents_hold_at_ties_and_beside_zero(rng, atom, point):
    x, point = cp.Variable(3), np.array(point, float)
    evaluator, convex = Evaluator(Layout([x])), atom(x)
    level, slope = evaluator.at(point).number(convex), evaluator.at(point).gradient(convex)
    least = 0 if convex.domain else -3
    for other in [*rng.uniform(least, 3, (50, 3)), point / 2, point + 1]:
        assert atom(cp.Constant(other)).value >= level + slope @ (other - point) - 1e-8


@pytest.mark.parametrize(
    ("order", "axis", "is_complex"),
    [
        *[(2, None, True), (2, 0, True), (2, 1, True), (2, 1, False)],
        *[(3, None, True), (1.5, None, False), (0.5, None, False), (-1, None, False)],
    ],
)
def test_the_gradient_of_a_norm_is_exact(rng, order, axis, is_complex):
    X = cp.Variable((3, 2), complex=is_complex)
    evaluator, norms = Evaluator(layout := Layout([X])), cp.pnorm(X, order, axis=axis)
    point, direction = rng.standard_normal((2, layout.size))
    point, seed = point if order > 1 else np.abs(point), rng.standard_normal(norms.shape)
    here, above, below = (evaluator.at(point + t * direction) for t in (0, 1e-6, -1e-6))
    gradient = here.gradient(norms, seed)
    assert gradient @ direction == pytest.approx(np.vdot(seed, above[norms] - below[norms]) / 2e-6)
    assert gradient @ point == pytest.approx(np.vdot(seed, here[norms]), rel=1e-13)  # by Euler
    assert order < 1 or not evaluator.at(0 * point).gradient(norms, seed).any()
