"""What `explain` prints is evaluated, and held against the problem and the solver."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import fpkit as fp
from tests.generator import Generator
from tests.symbolic import problems
from tests.symbolic.problems import OTHERS, SUMS, WEIGHTED, bounds_of, move, printed


def check_round_trip(problem, rng, steps):
    derivation, sense = fp.explain(problem), 1 if type(problem.objective) is cp.Maximize else -1
    objective = fp.from_sympy(derivation.objective, derivation.bindings)
    bounds = [printed(derivation, name) for name in bounds_of(derivation)]
    for expression in [objective, *bounds]:
        assert expression.value == pytest.approx(np.real(problem.objective.value), rel=1e-8)
    for step in steps:
        move(problem, rng, by=step)
        truth = np.real(problem.objective.value)
        assert objective.value == pytest.approx(truth, rel=1e-8)
        assert all(sense * (truth - bound.value) >= -1e-9 * abs(truth) for bound in bounds)
    assert derivation.latex().isascii()
    return bounds


@pytest.mark.parametrize("build", SUMS + WEIGHTED + OTHERS)
def test_the_objective_and_every_bound_come_back(rng, build):
    move(problem := build(rng), rng)
    assert check_round_trip(problem, rng, [1e-3, 1e-2, *[1] * (build in SUMS)])


@pytest.mark.parametrize("seed", range(40, 52))
def test_any_pattern_of_indices_comes_back(seed):
    move(problem := problems.random_network(rng := np.random.default_rng(seed)), rng)
    assert check_round_trip(problem, rng, [1e-3])


@pytest.mark.parametrize("seed", [*range(4, 18), 402])
def test_random_problems_come_back(seed):
    problem = Generator(seed).problem(("closed_form", "scalar")[seed % 2])
    move(problem, rng := np.random.default_rng(seed))
    try:
        fp.solve(problem, max_iters=0)
    except fp.FPError as refusal:
        pytest.skip(f"{refusal}")
    check_round_trip(problem, rng, [1e-4])


def test_what_the_solver_refuses_is_not_explained():
    with pytest.raises(fp.FPError, match="denominator"):
        X = cp.Variable((2, 2))
        fp.explain(problems.maximise(fp.rate(X, np.eye(2) - fp.gram(X + 1)), X))


@pytest.mark.parametrize("build", [problems.broadcast, problems.sensing, problems.powers])
def test_the_printed_bounds_are_the_solvers(rng, build):
    move(problem := build(rng), rng)
    derivation = fp.explain(problem)
    transforms = {"f_r": "lagrangian_dual", "f_q": "quadratic", "f_n": "nonhomogeneous"}
    ours = [printed(derivation, name) for name in bounds_of(derivation)]
    theirs = [fp.surrogate(problem, transforms[name]) for name in bounds_of(derivation)]
    move(problem, rng)
    assert [x.value for x in ours] == pytest.approx([x.expression.value for x in theirs])


@pytest.mark.parametrize("build", SUMS)
def test_the_collected_bound_is_the_bound(rng, build):
    move(problem := build(rng), rng)
    derivation = fp.explain(problem)
    (line,) = (x for section in derivation.sections for x in section.formulas if x.name == "≡")
    bound, collected = fp.from_sympy(list(line.args[1:3]), derivation.bindings)
    move(problem, rng)
    assert collected.value == pytest.approx(bound.value)


def test_each_block_has_the_bound_with_the_others_held(rng):
    move(problem := problems.surface(rng), rng)
    derivation = fp.explain(problem)
    bound, (theta,) = printed(derivation, "f_q"), [x for x in problem.variables() if x.ndim == 1]
    linear, curvature = (printed(derivation, name).value for name in ("Λ̃", "L̃"))

    def gap():
        x = theta.value[:, None]
        return bound.value - (2 * x.conj().T @ linear - x.conj().T @ curvature @ x).real.item()

    before, theta.value = gap(), np.exp(2j * np.pi * rng.uniform(size=5))
    assert gap() == pytest.approx(before)


@pytest.mark.parametrize("rows", [[[1, 0, 1], [0, 2, 0]], [[0, 2, 0], [1, 0, 1]], [[1, 1, 0]] * 2])
def test_a_sparse_factor_whose_rows_are_only_partly_plain_sums(rng, rows):
    X = cp.Variable((3, 2), value=rng.standard_normal((3, 2)))
    mixed = cp.Constant(sparse.csc_array(np.array(rows, float))) @ X
    gain = cp.sum(mixed @ rng.standard_normal((2, 2))) + fp.rate(X, np.eye(3))
    check_round_trip(problems.maximise(gain, X), rng, [1e-3])


@pytest.mark.parametrize("seed", [697, 757])
def test_sympy_can_walk_a_sum_over_partial_transposes_or_maxima_of_blocks(seed):
    problem = Generator(seed).problem("atoms")
    derivation = fp.explain(problem)
    assert derivation.latex()
    assert all(line.free_symbols for line in derivation.sections[0].formulas)
