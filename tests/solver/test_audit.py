"""The check of an answer against the user's own problem."""

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit.reading import model
from fpkit.reductions.spellings import Spellings
from fpkit.solver import audit
from tests.support import broadcast, gaussian


def quotient():
    x = cp.Variable(value=0.5)
    return cp.Problem(cp.Maximize(x / (4 + x**2)), [x >= 0, x <= 1]), x


@pytest.mark.parametrize(("root", "complaint"), [(0, "the objective is"), (3, "it misses .* <= 1")])
def test_a_misreading_is_an_error_and_leaves_nothing_behind(monkeypatch, root, complaint):
    class Misreading(Spellings):
        def accepts(self):
            return True

        @property
        def changed(self):
            part = self.problem.tree.roots[root]
            return {id(part): part * [1.001, 1, 1, 0.99][root]}

    monkeypatch.setattr(model, "READING", (Misreading,))
    problem, x = quotient()
    with pytest.raises(fp.SolverError, match=f"{complaint}.*Please report"):
        fp.solve(problem)
    assert (x.value, problem.status, problem.value) == (0.5, None, None)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_products_cones_and_attributes_are_checked_in_any_units(unit):
    W, p = cp.Variable((2, 2), complex=True), cp.Variable(2, nonneg=True)
    limits = [unit**2 * np.eye(2) == W.H @ W, cp.SOC(cp.Constant(unit), p)]
    problem = cp.Problem(cp.Maximize(cp.sum_squares(W) / unit**2), limits)
    read = model.read(problem)

    def check(stretch, powers):
        W.value = unit * np.array([[1, 1j], [1j, 1]]) / 2**0.5 * stretch
        p.save_value(unit * np.array(powers))
        audit.audit(problem, read, read.layout.current(), 2 * stretch**2)

    check(1 + 1e-9, [1, 0])
    for stretch, powers in ((1.001, [1, 0]), (1, [1, 0.1]), (1, [0.5, -0.01])):
        with pytest.raises(fp.SolverError, match="it misses"):
            check(stretch, powers)


@pytest.mark.parametrize("decibels", [100, 160, 220])
def test_digits_that_cvxpy_loses_are_no_disagreement(rng, decibels):
    h, W = gaussian(rng, 2, 3), cp.Variable((3, 1), complex=True)
    noise = 10 ** (-decibels / 10)
    rate = fp.rate(h @ W, noise * np.eye(2) + fp.gram(h @ W) - fp.gram(h @ W))
    result = fp.solve(cp.Problem(cp.Maximize(rate), [cp.sum_squares(W) <= 1]))
    assert result.value == pytest.approx(np.log1p(np.linalg.norm(h, 2) ** 2 / noise))


def test_later_answers_are_checked_as_their_time_allows(rng, monkeypatch):
    problem, checked, ticks = broadcast(gaussian(rng, 2, 2, 3))[0], [], iter(range(999))
    monkeypatch.setattr(audit, "audit", lambda *given: checked.append(given[-1]))
    monkeypatch.setattr(audit, "perf_counter", lambda: next(ticks))  # a check takes a second
    for number in range(11):
        audit.audit_if_due(problem, model.read(problem), None, number, seconds=5)
    assert checked == [0, 3, 7]


def test_a_model_of_many_nodes_pays_for_its_first_check_too(monkeypatch):
    x, checked = cp.Variable(), []
    problem = cp.Problem(cp.Maximize(sum(x / (k + x**2) for k in range(1, 1500))))
    monkeypatch.setattr(audit, "audit", lambda *given: checked.append(given[-1]))
    for number, seconds in enumerate([0.01, 10]):
        audit.audit_if_due(problem, model.read(problem), None, number, seconds)
    assert checked == [1]


def test_rounding_under_a_square_at_its_zero_is_no_disagreement():
    x = cp.Variable(value=1e-18)
    problem = cp.Problem(cp.Minimize(cp.square(cp.log(1 + x))))
    read = model.read(problem)
    audit.audit(problem, read, read.layout.current(), 1e-36)
    with pytest.raises(fp.SolverError, match="the objective is 0"):
        audit.audit(problem, read, read.layout.current(), 1e-18)
