"""A convex problem gets CVXPY's own answer, unless that is wrong."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import fpkit as fp

PROBLEMS = {
    "linear": lambda x: (cp.Maximize(np.arange(1, 4) @ x), [x >= 0, cp.sum(x) == 1]),
    "quadratic": lambda x: (cp.Minimize(cp.sum(x**2.0 + 2 * x)), [x[0] >= 1]),
    "semidefinite": lambda x: (cp.Minimize(cp.sum(x)), [cp.diag(x) >> np.ones((3, 3))]),
    "cone": lambda x: (cp.Maximize(cp.sum(x)), [cp.SOC(cp.Constant(2), x)]),
    "infinite bound": lambda x: (cp.Minimize(cp.sum(x)), [x >= 1, x <= [2, np.inf, 2]]),
    "perspective": lambda x: (
        cp.Minimize(cp.perspective(cp.sum_squares(x), s := cp.Variable(nonneg=True)) + s),
        [x >= 1],
    ),
    "inner problem": lambda x: (
        cp.Minimize(partial_optimize(cp.Problem(cp.Minimize(t := cp.Variable()), [x <= t]), [t])),
        [cp.sum(x) == 6],
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_value_dual_values_and_statistics_are_those_of_cvxpy(name):
    ours, theirs = (cp.Problem(*PROBLEMS[name](cp.Variable(3))) for _ in range(2))
    assert fp.is_fp(ours)
    assert ours.solve(method="fp") == pytest.approx(theirs.solve(), rel=1e-5)
    assert (ours.status, ours.solver_stats.solver_name) == (
        "optimal",
        theirs.solver_stats.solver_name,
    )
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        for a, b in zip(mine.dual_variables, other.dual_variables, strict=True):
            assert a.value == pytest.approx(b.value, abs=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_statuses_and_dual_values_in_any_units(unit):
    x, floor = cp.Variable(), cp.Parameter(value=unit)
    problem = cp.Problem(cp.Minimize(cp.square(x / unit)), [x >= floor, x <= 6 * unit])
    for floor.value in (unit, 5 * unit):
        assert problem.solve(method="fp") == pytest.approx((floor.value / unit) ** 2)
        assert problem.constraints[0].dual_value * unit == pytest.approx(
            2 * x.value / unit, rel=1e-4
        )
    floor.value = 7 * unit
    assert (problem.solve(method="fp"), problem.status, x.value) == (np.inf, "infeasible", None)
    assert fp.solve(cp.Problem(cp.Maximize(x), [x >= unit])).status == "unbounded"


def test_options_and_the_result_keep_their_meaning(capsys):
    x, seen = cp.Variable(3), []
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [cp.sum_squares(x) <= 3])
    result = fp.solve(problem, callback=lambda p: seen.append((p.value, x.value)), starts=2)
    assert seen[0][0] == result.history[-1] == result.value == pytest.approx(3)
    assert len(seen) == result.iterations == len(result.times) - 1 and result.spread == 0
    assert seen[0][1] == pytest.approx(1, abs=1e-4) and result.stationarity < 1e-6
    assert not capsys.readouterr().out
    assert pickle.loads(pickle.dumps(problem)).solve(method="fp") == pytest.approx(3)
    exact = fp.solve(problem, step="exact")
    assert (exact.plan.step, exact.value) == ("exact", pytest.approx(3))
    assert problem.solver_stats.solver_name == "FPKIT"
    fp.solve(problem, solver="SCS")
    assert problem.solver_stats.solver_name == "SCS"


def test_what_cvxpy_gets_wrong_or_cannot_solve_is_solved():
    X, z = cp.Variable((2, 2), hermitian=True), cp.Variable((2, 2), complex=True)
    weights = np.array([[2, 1j], [-1j, 2]])  # its eigenvalues are 1 and 3
    trace = cp.Problem(cp.Minimize(cp.tr_inv(X)), [cp.real(cp.trace(weights @ X)) <= 1])
    assert fp.solve(trace).value == pytest.approx((1 + 3**0.5) ** 2)
    rows = cp.multiply(np.array([[1], [2]]), cp.norm1(z, axis=1, keepdims=True))
    assert fp.solve(cp.Problem(cp.Minimize(cp.sum(rows)), [z == weights])).value == pytest.approx(9)


def test_bad_data_are_named_and_leave_the_variables_alone():
    x = cp.Variable(value=3.0)
    for data, error in ((np.nan, fp.DataError), (cp.Parameter(), fp.MissingValueError)):
        with pytest.raises(error):
            fp.solve(cp.Problem(cp.Minimize(cp.abs(x - data))))
        assert x.value == 3
