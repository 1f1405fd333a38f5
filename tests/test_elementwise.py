"""Each record of an elementwise function, and all that reads it."""

import cvxpy as cp
import numpy as np
import pytest
import sympy as sp
from scipy.optimize import minimize_scalar

import fpkit as fp
from fpkit.elementwise import FUNCTIONS

POINTS = np.linspace(0.1, 0.9, 9)
ADDED = [name for name, record in FUNCTIONS.items() if record.atom.startswith("nlp.")]


def atom(name):
    return getattr(cp.nlp if name in ADDED else cp, name)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_record_agrees_with_cvxpy_and_with_sympy(name):
    record, x = FUNCTIONS[name], sp.Symbol("x")
    assert record.value(POINTS) == pytest.approx(atom(name)(cp.Constant(POINTS)).value)
    for order, own in enumerate([record.value, record.first, record.second]):
        formula = record.in_sympy(sp, x).diff(x, order)
        assert own(POINTS) == pytest.approx([float(formula.subs(x, point)) for point in POINTS])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_a_record_claims_holds_on_its_domain(name):
    record, grid = FUNCTIONS[name], np.linspace(-6, 6, 2400)
    with np.errstate(all="ignore"):
        grid = grid[np.isfinite(record.value(grid))]
    assert (record.sign * record.value(grid) >= 0).all()
    assert (record.direction * record.first(grid) >= 0).all()
    assert (record.bend * record.second(grid) >= 0).all()
    assert not record.keeps_sign or (record.value(grid[grid >= 0]) >= 0).all()
    if record.curvature:
        assert np.abs(record.second(grid)).max() == pytest.approx(record.curvature, rel=1e-4)


def declared(name):
    x = cp.Variable(name="x", value=0.5)
    return cp.Problem(cp.Maximize(atom(name)(x / (1 + x**2)) - x**2 / 3), [x >= 0.05, x <= 3])


@pytest.mark.parametrize("name", ADDED)
def test_a_smooth_function_is_solved_and_explained(name):
    def cost(x):
        return x**2 / 3 - atom(name)(cp.Constant(x / (1 + x**2))).value

    best = minimize_scalar(cost, bounds=(0.05, 3), method="bounded", options={"xatol": 1e-12})
    result = fp.solve(problem := declared(name))
    assert (result.status, result.value) == ("optimal", pytest.approx(-best.fun))
    assert name in fp.explain(problem).latex()


@pytest.mark.parametrize("name", [name for name in ADDED if FUNCTIONS[name].curvature])
def test_a_bounded_curvature_gives_a_bound(name):
    assert fp.verify(declared(name), samples=40).ok
    conic = fp.solve(declared(name), step="conic").value
    assert conic == pytest.approx(fp.solve(declared(name)).value, rel=1e-6)


def test_a_bound_on_a_sine_is_proved_and_a_wrong_one_is_caught():
    x = cp.Variable(value=1.0)
    tangent, box = np.sin(1) + np.cos(1) * (x - 1), [x >= -3, x <= 3]
    assert fp.verify_bound(cp.nlp.sin(x), tangent - 0.5 * (x - 1) ** 2, box).proved
    assert not fp.verify_bound(cp.nlp.sin(x), tangent - 0.4 * (x - 1) ** 2, box).ok


@pytest.mark.parametrize("name", ADDED)
def test_a_smooth_function_comes_from_sympy(name):
    x, record = sp.Symbol("x", real=True), FUNCTIONS[name]
    expression = fp.from_sympy(record.in_sympy(sp, x), {x: cp.Variable(value=0.3)})
    assert expression.value == pytest.approx(atom(name)(cp.Constant(0.3)).value)
