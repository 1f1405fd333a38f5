import sys

import pytest

import fpkit as fp
from fpkit import isac
from fpkit.steps import exact
from tests.support import broadcast, gaussian


@pytest.mark.parametrize(("channel", "noise"), [(1, 0.1), (1e-6, 1e-13), (1, 1e-4)])
def test_all_four_subproblems_pass_in_any_units(rng, channel, noise):
    problem, W = broadcast(channel * gaussian(rng, 3, 2, 4), noise, streams=2)
    report = fp.cross_check(problem)
    assert report.ok
    assert len(report.checks) == 4
    assert W.value is None


def test_a_wrong_multiplier_is_caught(rng, monkeypatch):
    true = exact._multiplier
    monkeypatch.setattr(exact, "_multiplier", lambda *arguments: 1.1 * true(*arguments))
    report = fp.cross_check(broadcast(gaussian(rng, 3, 2, 4))[0])
    assert [check.ok for check in report.checks] == [False, True, True, True]


def test_a_failed_reference_is_no_pass(rng, monkeypatch):
    monkeypatch.setattr(sys.modules["fpkit.checks.cross_check"], "run", lambda *_: "solver_error")
    report = fp.cross_check(broadcast(gaussian(rng, 2, 2, 2))[0])
    assert not any(check.ok for check in report.checks)
    assert "solver_error" in str(report)


def test_a_large_problem_says_what_it_can_check():
    report = fp.cross_check(isac.declare(isac.draw_network(cells=2, users=4, antennas=32)).problem)
    assert not report.ok
    assert [check.ok for check in report.checks] == [None, None, True, True]
    assert "too large" in str(report)
