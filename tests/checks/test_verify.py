import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit import isac
from fpkit.assembly import stacking
from fpkit.program.evaluation import Evaluation
from fpkit.transforms import lagrangian_dual, nonhomogeneous
from tests.support import broadcast, case, gaussian


@pytest.mark.parametrize("curvature", ["eigenvalue", "frobenius", "trace"])
@pytest.mark.parametrize("antennas", [4, 24])
def test_the_chain_holds_and_leaves_the_values_alone(rng, curvature, antennas):
    problem, W = broadcast(gaussian(rng, 10, 2, antennas), streams=2)
    report = fp.verify(problem, curvature=curvature, samples=12)
    assert report.ok
    assert W.value is None
    assert "evidence, not proof" in str(report)
    curves = np.array([line.get_ydata() for line in report.plot().lines[:4]])
    assert (np.diff(curves, axis=0) <= 1e-9).all()


def test_the_small_network_passes_both_checks_in_watts():
    problem = isac.declare(isac.load_network(case("isac_small.npz"))).problem
    assert fp.verify(problem, samples=12).ok
    assert fp.cross_check(problem).ok


def test_too_small_a_lambda_is_caught_in_many_dimensions(rng, monkeypatch):
    rules = nonhomogeneous.CURVATURES
    monkeypatch.setitem(rules, "eigenvalue", lambda L, true=rules["eigenvalue"]: 0.9 * true(L))
    report = fp.verify(broadcast(gaussian(rng, 6, 2, 30), streams=2)[0])
    assert [check.ok for check in report.checks] == [True, True, False]
    assert report.counterexample is not None


def test_a_misread_weight_is_caught(rng, monkeypatch):
    monkeypatch.setattr(stacking, "checked_weight", lambda weight, node: 1.01 * weight)
    assert not fp.verify(broadcast(gaussian(rng, 2, 2, 3))[0], samples=9).ok


def test_a_missing_conjugate_in_the_solver_is_caught(rng, monkeypatch):
    true = lagrangian_dual.bound_rates
    monkeypatch.setattr(
        lagrangian_dual,
        "bound_rates",
        lambda *a: (b := true(*a))._replace(half_gradient=b.half_gradient.conj()),
    )
    problem, _ = broadcast(gaussian(rng, 2, 2, 3))
    assert "gradient differs" in str(fp.verify(problem, samples=9))
    assert not fp.cross_check(problem).ok


@pytest.mark.parametrize("unit", [1e-6, 1.0])
@pytest.mark.parametrize("slip", [None, "constant", "conjugate", "weights", "twice"])
def test_a_bound_derived_by_hand(rng, slip, unit):
    h, w, noise = unit * gaussian(rng, 2, 3), [1.0, 2.0], unit**2
    W = cp.Variable((3, 2), complex=True, value=gaussian(rng, 3, 2) / 3)
    objective = bound = 0
    for k in range(2):
        signal, interference = h[k] @ W[:, k], cp.square(cp.abs(h[k] @ W[:, 1 - k]))
        objective += w[k] * cp.square(cp.abs(signal)) / (interference + noise)
        y = signal.value / (interference.value + noise)
        linear = 2 * cp.real((y if slip == "conjugate" else np.conj(y)) * signal)
        term = linear - abs(y) ** 2 * (interference + noise * (slip != "constant"))
        bound += w[1 - k if slip == "weights" else k] ** (2 if slip == "twice" else 1) * term
    report = fp.verify_bound(objective, bound, [cp.sum_squares(W) <= 1])
    assert report.ok == (slip is None)


@pytest.mark.parametrize("factor", [1.0, 0.9])
def test_a_counterexample_is_feasible_and_true(rng, factor):
    F, z = gaussian(rng, 20, 12), gaussian(rng, 12)
    L, z = F.conj().T @ F, z / np.linalg.norm(z)
    x, ceiling = cp.Variable(12, complex=True, value=z), factor * np.linalg.eigvalsh(L)[-1]
    objective = -cp.sum_squares(F @ x)
    bound = (
        objective.value - 2 * cp.real((L @ z).conj() @ (x - z)) - ceiling * cp.sum_squares(x - z)
    )
    report = fp.verify_bound(objective, bound, [cp.norm(x) <= 1])
    assert report.ok == (factor == 1)
    assert np.array_equal(x.value, z)
    if not report.ok:
        x.value = report.counterexample[x]
        assert bound.value > objective.value
        assert np.linalg.norm(x.value) <= 1 + 1e-9


def test_a_bound_that_fails_only_far_away_or_outside_the_constraints():
    x = cp.Variable(value=1.0)
    cubic, tangent = x * cp.square(x), 3 * x - 2
    assert not fp.verify_bound(cubic, tangent).ok
    assert fp.verify_bound(cubic, tangent, [x >= -1]).ok
    assert fp.verify_bound(cp.Minimize(cp.log(x)), x - 1).ok


def test_the_search_covers_the_set_and_says_so():
    x = cp.Variable(nonneg=True, value=0.01, name="x")
    tangent = np.log1p(1e-4) + 0.02 / (1 + 1e-4) * (x - 0.01)
    assert "x in [0, 500]" in fp.verify_bound(cp.log(1 + x**2), tangent, [x <= 500]).region
    report = fp.verify_bound(cp.log(1 + x**2), tangent)
    assert report.counterexample[x] > 600
    assert "x is unbounded, and was followed to 1e+06" in str(report)


@pytest.mark.parametrize("height", [0.99, 1.01])
def test_a_bound_that_fails_at_one_vertex_of_a_polytope(height):
    x = cp.Variable(4, value=np.full(4, 1e-3))
    move, reach = x[2] - 1e-3, 49.997 - 1e-3
    limits = [cp.sum(x) + cp.max(x[:2]) <= 50.001, x >= 1e-3]
    bound = height * move * cp.square(move) / reach
    assert fp.verify_bound(cp.square(move), bound, limits, samples=100).ok == (height < 1)


def test_only_a_proof_is_called_proved():
    x = cp.Variable(2, value=[2.0, 0.5])
    box, y = [x >= 0, x <= 5], 2**0.5 / 1.5
    quotient, transform = x[0] / (1 + x[1]), 2 * y * cp.sqrt(x[0]) - y**2 * (1 + x[1])
    assert "proved" in str(fp.verify_bound(quotient, transform, box, samples=50))
    growth, slope = cp.sum(cp.exp(x)), np.exp(x.value)
    assert fp.verify_bound(growth, growth.value + slope @ (x - x.value), box, samples=200).proved
    kinked = cp.Variable(bounds=[-3, 3], value=1.0)
    assert fp.verify_bound(cp.maximum(kinked**2, 2 - kinked), kinked, samples=200).proved
    unbounded = fp.verify_bound(quotient, transform, [x >= 0], samples=50)
    assert unbounded.ok
    assert "proved" not in str(unbounded)


def test_the_proof_finds_a_dent_too_narrow_to_sample():
    x = cp.Variable(bounds=[0, 100], value=1.0)
    dent = 1e4 * cp.pos(1 - 1e6 * cp.abs(x - 61.803))
    report = fp.verify_bound(cp.square(x) - dent, 2 * x - 1)
    assert not report.ok
    assert report.counterexample[x] == pytest.approx(61.803, abs=1e-6)


def test_valid_bounds_pass_where_numerators_are_zero(rng):
    problem, W = broadcast(gaussian(rng, 2, 1, 2))
    W.value = np.zeros(W.shape)
    assert fp.verify(problem, samples=20).ok
    p = cp.Variable(2, bounds=[0, 1], value=[0.0, 0.0])
    rates = cp.log(1 + p / (0.1 + p[::-1]))
    for objective in (cp.sum(rates), cp.min(rates), cp.sum(rates) / (1 + cp.sum(p))):
        assert fp.verify(cp.Problem(cp.Maximize(objective)), samples=20).ok


def test_a_bound_with_a_kink_of_its_own_lacks_the_gradient():
    x = cp.Variable(value=1.0)
    assert "gradient differs" in str(fp.verify_bound(x**2, 2 * x - 1 - cp.abs(x - 1), samples=20))


def test_matrices_are_compared_in_the_semidefinite_order(rng):
    Z = gaussian(rng, 2, 3)
    X = cp.Variable((2, 3), complex=True, value=Z)
    tangent = X @ Z.conj().T + Z @ X.H - Z @ Z.conj().T
    assert fp.verify_bound(fp.gram(X), tangent).ok
    assert not fp.verify_bound(tangent, fp.gram(X)).ok
    with pytest.raises(fp.ShapeError):
        fp.verify_bound(fp.gram(X), cp.sum(X))


def test_a_constraint_whose_parts_all_vanish_at_the_solution():
    """Rate splitting, on channels for which the common stream is best left off."""
    h = np.random.default_rng(0).standard_normal((2, 4, 2)) @ [1, 1j]
    W, common = cp.Variable((4, 3), complex=True), cp.Variable(nonneg=True)
    S = cp.square(cp.abs(h @ W))
    private = [cp.log(1 + S[k, k] / (S[k, 1 - k] + 1)) for k in range(2)]
    decodable = [common <= cp.log(1 + S[k, 2] / (S[k, 0] + S[k, 1] + 1)) for k in range(2)]
    problem = cp.Problem(cp.Maximize(common + sum(private)), [cp.sum_squares(W) <= 1, *decodable])
    fp.solve(problem)
    assert common.value < 1e-6
    assert fp.verify(problem, samples=20).ok


@pytest.mark.parametrize("outer", [cp.sum, cp.min])
def test_a_program_with_a_wrong_gradient_fails(outer, rng, monkeypatch):
    W = cp.Variable((3, 2), complex=True, value=gaussian(rng, 3, 2) / 3)
    goal = cp.Maximize(outer(fp.rates(gaussian(rng, 2, 3) @ W)))
    problem, gradients = cp.Problem(goal, [cp.sum_squares(W) <= 1]), Evaluation.gradients
    assert fp.verify(problem, samples=10).ok

    def broken(*arguments, **options):
        found = gradients(*arguments, **options)
        return found._replace(point=1.01 * found.point)

    monkeypatch.setattr(Evaluation, "gradients", broken)
    report = fp.verify(problem, samples=10)
    assert not report.ok
    assert "the gradients differ" in str(report)
