"""The printed algorithm is run."""

import re

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit import isac
from fpkit.symbolic.deriving import moves
from tests.support import ROOT, gaussian
from tests.symbolic import problems


def run(page, problem, iterations):
    """From the variables' values, which then hold the last point."""
    module, variables = {}, problem.variables()
    exec(source := page.code(), module)
    assert "fpkit" not in source
    found, history = module["solve"](page.data, {v.name(): v.value for v in variables}, iterations)
    for variable in variables:
        variable.save_value(found[variable.name()])
    return history


def a_variable_for_each_user(rng):
    H = gaussian(rng, 2, 2, 2, 2, 3)
    W = [[problems.beams(3, 1, name=f"W{cell}_{k}") for k in range(2)] for cell in range(2)]
    users, total = [(cell, k) for cell in range(2) for k in range(2)], 0
    for cell, k in users:
        heard = sum(fp.gram(H[cell, k, i] @ W[i][j]) for i, j in users if (i, j) != (cell, k))
        total += fp.rate(H[cell, k, cell] @ W[cell][k], np.eye(2) + heard)
    budgets = [sum(map(cp.sum_squares, own)) <= P for own, P in zip(W, (0.5, 4), strict=True)]
    return cp.Problem(cp.Maximize(total), budgets)


def many_receive_antennas(rng):
    W = problems.beams(3, 4)
    return problems.maximise(cp.sum(fp.rates(gaussian(rng, 36, 3) @ W, 9.0, 18, 2)), W)


def spare_antennas(rng):
    return isac.declare(isac.draw_network(2, cells=2, users=2, antennas=12)).problem


def shared_power(rng):
    problem = problems.powers(rng)
    return cp.Problem(problem.objective, [cp.sum(problem.variables()[0]) <= 2])


PLAIN = [problems.sensing, problems.uneven_cells, problems.neighbours, problems.powers]
PLAIN += [a_variable_for_each_user, many_receive_antennas, spare_antennas, shared_power]
ALGORITHMS = [(x, "eigenvalue") for x in ("conventional", "nonhomogeneous")]
ALGORITHMS += [("fast", x) for x in ("eigenvalue", "frobenius")]


@pytest.mark.parametrize(("algorithm", "curvature"), ALGORITHMS)
@pytest.mark.parametrize("build", PLAIN)
def test_the_papers_algorithms_have_the_solvers_history(rng, build, algorithm, curvature):
    fp.solve(problem := build(rng), max_iters=0)
    start = [variable.value for variable in problem.variables()]
    page = fp.explain(problem, algorithm, curvature=curvature)
    history = run(page, problem, 8)
    for variable, value in zip(problem.variables(), start, strict=True):
        variable.value = value
    theirs = fp.solve(problem, algorithm, curvature=curvature, max_iters=8, tol=0).history
    assert len(theirs) > 2
    assert history[: len(theirs)] == pytest.approx(theirs, rel=1e-8)
    assert not re.search("cvxpy|scipy", page.code())


def cookbook():
    """For each recipe its title and its code, after that of the first cell."""
    text = (ROOT / "docs" / "cookbook.md").read_text(encoding="utf-8")
    parts = re.split(r"^### (.*)\n", text, flags=re.MULTILINE)
    first, *cells = (re.search(r"{code-cell}\n(.*?)```", x, re.DOTALL)[1] for x in parts[::2])
    return [pytest.param(first, x, id=title) for title, x in zip(parts[1::2], cells, strict=True)]


class Declared(Exception):
    pass


def declared(objective, constraints):
    raise Declared(cp.Problem(objective, constraints))


@pytest.mark.parametrize(("first", "recipe"), cookbook())
def test_every_recipe_rises_stays_feasible_and_keeps_the_answer(first, recipe):
    exec(first, names := {})
    with pytest.raises(Declared) as stop:
        exec(recipe, names | {"solve": declared})
    (problem,), page = stop.value.args, fp.explain(*stop.value.args)
    if "FiniteSet" in recipe or "boolean" in recipe:
        with pytest.raises(fp.FormError, match="no MM algorithm"):
            page.code()
        assert "←" not in str(page)
        return
    sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
    best = fp.solve(problem).value
    answer = [variable.value for variable in problem.variables()]
    assert run(page, problem, 1) == pytest.approx(best, rel=1e-5)

    # From near the answer, where a feasible start is known, each step closes some of the gap.
    rng = np.random.default_rng(0)
    for variable, value in zip(problem.variables(), answer, strict=True):
        variable.save_value(value * (1 + 0.3 * rng.uniform(-1, 1, variable.shape)))
    fp.solve(problem, max_iters=0)
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-6
    history = sense * run(page, problem, 2)
    assert np.diff(history).min() > -1e-7 * abs(best)
    assert sense * best - history[-1] < 0.98 * (sense * best - history[0]) + 1e-6 * abs(best)
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-6


def unit_modulus(rng):
    x = problems.beams(5, name="x")
    gain = fp.rate(gaussian(rng, 2, 5) @ x, np.eye(2) + fp.gram(gaussian(rng, 2, 5) @ x))
    return cp.Problem(cp.Maximize(gain), [cp.abs(x) == 1])


def in_watts(rng):
    W = problems.beams(3, 2)
    H = 1e-6 * gaussian(rng, 2, 3) + 1.1e-5j
    return problems.maximise(cp.min(fp.rates(H @ W, 1e-10)), W)


def each_antenna(rng):
    W = problems.beams(3, 2)
    rates = fp.rates(gaussian(rng, 2, 3) @ W)
    return cp.Problem(cp.Maximize(cp.sum(rates)), [cp.norm(W, axis=1) <= 1])


def product_of_rates(rng):
    rates = fp.rates(gaussian(rng, 2, 3) @ (W := problems.beams(3, 2)))
    return problems.maximise(rates[0] * rates[1], W)


def product_of_coordinates(rng):
    x = cp.Variable(2, name="x")
    return cp.Problem(cp.Maximize((x[0] - 2 * x[1]) * (x[0] + 1)), [cp.abs(x) <= 1])


def waves(rng):
    x = cp.Variable(2, name="x")
    return cp.Problem(cp.Maximize(cp.nlp.sin(x[0] + x[1]) + cp.nlp.tanh(x[0])), [cp.abs(x) <= 1])


def log_det_made_small(rng):
    W = problems.beams(2, 2)
    leak = cp.log_det(fp.gram(gaussian(rng, 2, 2) @ W) + fp.gram(gaussian(rng, 2, 2)))
    return problems.maximise(3 * fp.rate(gaussian(rng, 2, 2) @ W, np.eye(2)) - leak, W)


def growing_powers(rng):
    x = cp.Variable(2, nonneg=True, name="x")
    return cp.Problem(cp.Maximize(cp.exp(x[0] / (1 + x[1])) + x[1] ** 3), [cp.sum(x) <= 1])


@pytest.mark.parametrize(
    ("build", "algorithm", "iterations"),
    [
        (a_variable_for_each_user, "auto", 300),
        (unit_modulus, "auto", 2000),
        (each_antenna, "nonhomogeneous", 1000),
        (problems.surface, "auto", 1000),
        (problems.efficiency, "auto", 15),
        (problems.geometric_mean, "auto", 20),
        (problems.delay, "auto", 20),
        (in_watts, "auto", 10),
        (product_of_rates, "auto", 15),
        (product_of_coordinates, "auto", 10),
        (waves, "auto", 15),
        (log_det_made_small, "auto", 15),
        (growing_powers, "auto", 10),
    ],
)
def test_it_ends_where_the_solver_gains_little_more(rng, build, algorithm, iterations):
    fp.solve(problem := build(rng), max_iters=0)
    history = run(fp.explain(problem, algorithm), problem, iterations)
    sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
    assert (sense * np.diff(history)).min() > -1e-7
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-6
    assert fp.solve(problem).value == pytest.approx(history[-1], rel=1e-2)


def test_the_data_follow_the_parameters(rng):
    H, W = cp.Parameter((2, 3), complex=True, name="H"), problems.beams(3, 2, name="lambda")
    page = fp.explain(problem := problems.maximise(cp.sum(fp.rates(H @ W)), W))
    with pytest.raises(fp.MissingValueError, match="H"):
        _ = page.data
    H.value, W.value = gaussian(rng, 2, 3), gaussian(rng, 3, 2) / 4
    assert run(page, problem, 3)[-1] == pytest.approx(problem.objective.value)


def test_variables_of_one_name_are_refused(rng):
    U, V = problems.beams(2, 1), problems.beams(2, 1)
    with pytest.raises(fp.FormError, match="different names"):
        fp.explain(problems.maximise(fp.rate(U, np.eye(2) + fp.gram(V)), U, V)).code()


def test_cross_check_catches_a_wrong_page(rng, monkeypatch):
    problem = problems.broadcast(rng)
    report = fp.cross_check(problem)
    assert report.ok and "Ran the printed algorithm" in str(report)
    monkeypatch.setattr(
        moves.Moves,
        "move",
        lambda self, X, best: moves.update(X, moves.al.product(moves.al.literal(0.5), best)),
    )
    assert "it falls" in str(report := fp.cross_check(problem)) and not report.ok
