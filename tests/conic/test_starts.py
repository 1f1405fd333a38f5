"""Starts and scales of the conic step."""

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit.solver import convex_starts


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    "build",
    [
        lambda x: (cp.Minimize(x + 1 / x**2), []),
        lambda x: (cp.Minimize(x**3 + 1 / x**10), []),
        lambda x: (cp.Minimize(x), [cp.inv_pos(x) <= 1]),
        lambda x: (cp.Minimize(cp.exp(x) + 1 / x), []),
    ],
)
def test_a_drawn_start_has_the_size_of_the_answer(build, unit):
    x = cp.Variable(nonneg=True)
    fp.solve(cp.Problem(*build(x / unit)), step="conic", max_iters=0)
    assert 0.01 < x.value / unit < 100


@pytest.mark.parametrize("start", [None, 1e-20, 1e30])
def test_a_poor_start_does_not_set_the_scale(start):
    x = cp.Variable(nonneg=True, value=start)
    result = fp.solve(cp.Problem(cp.Minimize(x + 1 / x**2)), step="conic")
    assert (result.status, result.value) == ("optimal", pytest.approx(3 / 2 ** (2 / 3)))


def tied(X, C):
    return [2 * np.eye(2) - C == X, C >= 0], C[0, 1] + C[1, 0], 4


EASY = {
    "power cone": lambda w, z: ([cp.PowConeND(w, z, np.full(4, 0.25)), w <= 2], z, 2),
    "reciprocal": lambda w, z: ([cp.inv_pos(z) <= 1], 5 - z, 4),
    "forced to zero": lambda w, z: ([cp.norm(w) <= z, 2 * z + w[0] <= 0], 1 + z, 1),
    "far away": lambda w, z: ([cp.sum(w) == 1e12, w >= 2e11, cp.log(z) >= 20], w[0] / 1e11, 4),
    "tied": lambda w, z: tied(cp.Variable((2, 2), PSD=True), cp.Variable((2, 2), symmetric=True)),
}


@pytest.mark.parametrize("name", EASY)
def test_an_easy_feasible_problem_gets_a_start(name):
    constraints, gain, most = EASY[name](cp.Variable(4), cp.Variable())
    y = cp.Variable()
    problem = cp.Problem(cp.Maximize(gain + 2 * y / (1 + y**2)), [*constraints, y >= 0])
    result = fp.solve(problem, step="conic")
    assert (result.status, result.value) == ("optimal", pytest.approx(most + 1, rel=1e-5))


def test_one_feasible_point_serves_when_no_other_is_found(monkeypatch):
    nearest, calls = convex_starts.nearest_feasible, []

    def once(*given):
        calls.append(given)
        if len(calls) > 1:
            raise fp.SolverError("time ran out")
        return nearest(*given)

    monkeypatch.setattr(convex_starts, "nearest_feasible", once)
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(x[0] / (1 + x[1])), [x[0] - x[1] == 0.5, x[1] <= 1])
    assert fp.solve(problem, step="conic", starts=2).value == pytest.approx(0.75)
    assert len(calls) > 2
