"""Dual values of the conic step, against finite differences of the optimum and against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit.reading.model import read
from fpkit.solver.options import Options
from fpkit.solver.planning import prepare
from tests.support import gaussian, power_control


def solved(problem):
    """The optimum, and the dual values that the conic step finds there."""
    value, model = fp.solve(problem, step="conic").value, read(problem)
    method = prepare(model, Options(step="conic")).method
    return value, method.duals(method.at(model.layout.current()[None]), None)


def beams(shift, unit):
    H, W = np.array([[1, 1j, 0], [1, 0.5, 2j]]), cp.Variable((3, 2), complex=True)
    rates, floor = fp.rates(H @ W, unit), 0.7 * np.log1p(np.vdot(H[0], H[0]).real)
    limits = [cp.sum_squares(W) <= (1 + shift[0]) * unit, rates[0] >= floor - shift[1]]
    return cp.Problem(cp.Maximize(0.1 * rates[0] + rates[1]), limits), [unit, 1]


def links(shift, unit):
    """The second link ends switched off."""
    p = cp.Variable(2, value=[unit, unit / 10])
    rates = power_control(np.array([[1, 2], [2, 0.2]]), 0.1 * unit, p)
    limits = [p[0] <= (1 + shift[0]) * unit, p[1] >= -shift[1] * unit, p[0] >= 0, p[1] <= unit]
    return cp.Problem(cp.Maximize(cp.sum(rates)), limits), [unit, unit]


def cost(shift, unit):
    x = cp.Variable(2, nonneg=True)
    goal = cp.Minimize((1 + cp.sum_squares(x / unit)) / (1 + x[0] / unit))
    limits = [cp.sum(x) == (3 + shift[0]) * unit, x[0] <= (1 + shift[1]) * unit]
    return cp.Problem(goal, limits), [-unit, -unit]


@pytest.mark.parametrize(("build", "unit"), [(beams, 1e-9), (links, 1), (cost, 1), (cost, 1e6)])
def test_dual_values_are_the_slopes_of_the_optimum(build, unit):
    problem, factors = build(np.zeros(2), unit)
    value, duals = solved(problem)
    for position, shift in enumerate(-1e-4 * np.eye(2)):
        slope = (fp.solve(build(shift, unit)[0], step="conic").value - value) / -1e-4
        assert duals[position] * factors[position] == pytest.approx(slope, rel=1e-2)


def test_cones_and_complex_constraints_get_the_values_that_cvxpy_gives(rng):
    Q, x, H = cp.Variable((2, 2), hermitian=True), cp.Variable(3), gaussian(rng, 2, 2)
    goal = cp.Maximize(cp.real(cp.trace(H @ Q)) + cp.sum(x) - cp.sum_squares(Q) / 9)
    limits = [
        *(Q >> 0, Q[0, 1] == 1 + 2j, cp.real(cp.trace(Q)) <= 30),
        *(cp.SOC(cp.Constant(4), x[:2]), cp.ExpCone(x[2], cp.Constant(1), 9 - x[0])),
    ]
    problem = cp.Problem(goal, limits)
    _, duals = solved(problem)
    problem.solve(cp.CLARABEL)
    for position, limit in enumerate(limits):
        expected = limit.dual_value
        parts = (
            zip(duals[position], expected, strict=True)
            if type(expected) is list
            else [(duals[position], expected)]
        )
        for ours, theirs in parts:
            assert np.shape(ours) == np.shape(theirs)
            assert ours == pytest.approx(theirs, abs=2e-3)
