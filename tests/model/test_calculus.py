import numpy as np
import pytest

from fpkit.model.calculus import Evaluator
from fpkit.model.layout import Layout
from fpkit.model.reading import read
from fpkit.transforms.objectives import closed_form_objective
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
    state = closed_form_objective(reading).at(point)
    assert 2 * state.surrogate.slope @ direction == slope
    assert np.isclose(state.value, value(0), rtol=1e-10)
