"""What CVXPY's users expect of a solve, and the limits that fpkit states."""

import os
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse import issparse

import fpkit as fp
from fpkit.expressions.tree import MAX_DEPTH
from fpkit.solver import screening
from fpkit.sqp.subproblem import Subproblem
from tests.support import ROOT, broadcast, gaussian


def test_the_problem_holds_the_statistics_and_the_dual_values(rng):
    problem, W = broadcast(gaussian(rng, 3, 2, 4))
    result, stats, (budget,) = fp.solve(problem), problem.solver_stats, problem.constraints
    assert (stats.solver_name, stats.num_iters) == ("FPKIT", result.iterations)
    assert stats.solve_time >= result.times[-1]
    assert problem.solution.dual_vars == {budget.id: budget.dual_value}
    assert np.array_equal(problem.solution.primal_vars[W.id], W.value)
    fp.solve(problem, max_iters=1, warm_start=False)
    assert problem.solution.dual_vars == {}


def test_a_diagonal_variable_gets_a_sparse_value():
    D = cp.Variable((2, 2), diag=True)
    problem = cp.Problem(cp.Maximize(cp.trace(D) / (2 + cp.sum_squares(D))), [cp.diag(D) >= 0])
    for _ in range(2):
        assert fp.solve(problem).value == pytest.approx(0.5)
        assert issparse(D.value)
        assert D.value.toarray() == pytest.approx(np.eye(2), abs=1e-3)


class Beamformer(cp.Variable):
    def __init__(self, antennas, users):
        super().__init__((antennas, users), complex=True)


@pytest.mark.parametrize("outer", [cp.sum, cp.min])
def test_a_subclass_of_variable_is_a_variable(outer, rng):
    H, results = gaussian(rng, 2, 3), []
    for W in cp.Variable((3, 2), complex=True), Beamformer(3, 2):
        problem = cp.Problem(cp.Maximize(outer(fp.rates(H @ W))), [cp.sum_squares(W) <= 1])
        results.append(fp.solve(problem))
    assert np.array_equal(results[0].history, results[1].history)
    assert fp.verify(problem, samples=10).ok
    assert fp.cross_check(problem).ok
    assert "Problem" in str(fp.explain(problem))


SIGNED = {
    "weight": lambda W, c: cp.sum(fp.rates(W)[0]) + c * cp.sum(fp.rates(W)[1]),
    "price": lambda W, c: cp.sum(fp.rates(W)) - c * cp.sum_squares(W),
    "gain": lambda W, c: cp.sum(cp.log(3 + c * fp.sinrs(W))) + cp.real(W[0, 0]),
    "numerator": lambda W, c: (
        c * cp.sum_squares(W[0]) / (1 + cp.sum_squares(W[1])) + cp.real(W[0, 0])
    ),
    "quadratic form": lambda W, c: cp.min(fp.rates(W)) + cp.quad_form(cp.real(W[0]), c * np.eye(2)),
}


@pytest.mark.parametrize("name", SIGNED)
def test_a_parameter_may_have_any_sign_that_a_constant_may(name):
    W, c = cp.Variable((2, 2), complex=True), cp.Parameter()
    budget = cp.sum_squares(W) <= 1
    problem = cp.Problem(cp.Maximize(SIGNED[name](W, c)), [budget])
    for c.value in (0.5, -0.5, 0.25):
        written = cp.Problem(cp.Maximize(SIGNED[name](W, float(c.value))), [budget])
        expected, price = fp.solve(written, warm_start=False).value, budget.dual_value
        assert fp.is_fp(problem)
        assert fp.solve(problem, warm_start=False).value == pytest.approx(expected)
        assert budget.dual_value == pytest.approx(price, rel=1e-3, abs=1e-6)
        assert fp.verify(problem, samples=5).ok


@pytest.mark.parametrize("step", ["auto", "conic"])
def test_nesting_is_allowed_up_to_its_limit(step):
    x, limit = cp.Variable(bounds=[0.5, 2]), sys.getrecursionlimit()
    goal, right = x / (1 + x**2), 0.5
    for _ in range(MAX_DEPTH - 4):
        goal, right = cp.log1p(goal), np.log1p(right)
    problem = cp.Problem(cp.Maximize(goal))
    assert fp.solve(problem, step=step).value == pytest.approx(right, rel=1e-5)
    assert sys.getrecursionlimit() == limit


def test_an_interrupt_among_the_first_starts_keeps_a_point(rng, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(screening, "screen", interrupted)
    problem, W = broadcast(gaussian(rng, 6, 1, 4))
    with pytest.raises(KeyboardInterrupt):
        fp.solve(problem)
    assert problem.status == "user_limit"
    assert problem.value == pytest.approx(problem.objective.value)
    assert np.linalg.norm(W.value) <= 1 + 1e-12


def test_many_constraints_join_no_subproblem_once_time_is_up(rng, monkeypatch):
    joined, admit = [], Subproblem._admit
    monkeypatch.setattr(
        Subproblem, "_admit", lambda s, new: joined.append(new.size) or admit(s, new)
    )
    problem, _ = broadcast(
        gaussian(rng, 2, 1, 4),
        extra=lambda W: [cp.sum_squares(gaussian(rng, 400, 4) @ W, axis=1) <= 0.1],
    )
    start, is_first = fp.solve(problem, time_limit=1e-9), len(joined)
    assert start.iterations == 0
    assert sum(joined) <= 100
    assert fp.solve(problem).status == "optimal"
    assert max(joined[is_first:]) < 200


def test_overlapping_solves_leave_blas_as_it_was():
    """In a process of its own, since the tests' main thread holds BLAS's limit."""
    code = """
import threading
from threadpoolctl import threadpool_info, threadpool_limits
from fpkit.threads import block_parallelism

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

entered, first_has_left, seen = threading.Event(), threading.Event(), []

def second():
    with block_parallelism(2):
        entered.set()
        first_has_left.wait()
        seen.append(threads())

before, other = threads(), threading.Thread(target=second)
with block_parallelism(2):
    other.start()
    entered.wait()
first_has_left.set()
other.join()
assert (seen, threads()) == ([{1}], before), (seen, threads(), before)
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT, env=environment)


def test_a_weight_that_is_complex_by_rounding_counts_as_real(rng):
    h, W = gaussian(rng, 4), cp.Variable((4, 2), complex=True)
    distortion = cp.real(h * (1 + 2e-16j) @ cp.diag(cp.diag(W @ W.H)) @ h.conj())
    goal = cp.Maximize(cp.log(1 + cp.abs(h @ W[:, 0]) ** 2 / (1 + 0.03 * distortion)))
    sinr = np.sum(np.abs(h) ** 2 / (1 + 0.03 * np.abs(h) ** 2))
    assert fp.solve(cp.Problem(goal, [cp.sum_squares(W) <= 1])).value == pytest.approx(
        np.log1p(sinr)
    )
