"""A program's values and gradients, against CVXPY's values and their differences."""

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit.assembly.programs import compiled
from fpkit.program.evaluation import Evaluation
from fpkit.reading.model import read
from tests.generator import Generator, value_of
from tests.support import gaussian

RNG = np.random.default_rng(3)
H, G = gaussian(RNG, 2, 4, 3)
W, V = (cp.Variable((3, 4), complex=True) for _ in range(2))
theta, p = cp.Variable(3, complex=True), cp.Variable(4, nonneg=True)
x, gains = cp.Variable((3, 2)), RNG.uniform(0.1, 1, (4, 4))
channel = cp.Parameter((4, 3), complex=True, value=G)
weight = cp.Parameter(nonneg=True, value=0.7)
rates, powers = fp.rates(H @ W, [1, 2, 3, 4]), cp.square(cp.abs(H @ W))
signal = cp.multiply(np.diag(gains), p)
fisher = cp.real(fp.ratio(H @ W[:, :2], np.eye(4) + fp.gram(G @ V)))
entries = cp.bmat([[cp.real(cp.vdot(A @ W, B @ W)) for B in (H, G)] for A in (H, G)])

EXPRESSIONS = {
    "several antennas": cp.sum(cp.sqrt(fp.rates(channel @ W, weight, antennas=2, streams=1))),
    "kinks": cp.min(rates) - cp.max(fp.sinrs(G @ W)) + cp.sum(cp.maximum(rates, 0.1)),
    "means": cp.geo_mean(rates) + cp.harmonic_mean(rates) - cp.log_sum_exp(-rates),
    "total less signal": cp.sum(cp.diag(powers) / (1 + cp.sum(powers, axis=1) - cp.diag(powers))),
    "links": cp.sum(cp.inv_pos(cp.log(1 + signal / (gains @ p - signal + weight)))),
    "joint": cp.sum(cp.log(fp.rates(H @ W + channel @ V))),
    "surface": cp.sum(fp.rates((H + G @ cp.diag(theta).H @ H[:3]) @ W)),
    "three factors": cp.sum(fp.rates(H @ (x @ V[:2]) @ cp.diag(p))) - cp.sum_squares(x @ V[:2]),
    "norms": cp.sum(cp.norm(W, axis=1)) + cp.norm1(x) + cp.norm_inf(theta) + cp.pnorm(p, 3),
    "bandwidth": p @ rates - cp.sum(cp.rel_entr(p, p + 1)) + cp.sum(cp.entr(p) + cp.logistic(p)),
    "Fisher": cp.log_det(fisher) - cp.tr_inv(fisher) - cp.matrix_frac(np.eye(2)[0], fisher),
    "entries": cp.lambda_min(entries) + cp.log_det(entries + cp.real(fp.gram(W[:2]))),
    "linear atoms": cp.sum_squares(cp.kron(gains[:2, :2], cp.cumsum(x, axis=1)) - 1) / (1 + p[0]),
    "weighted grams": cp.sqrt(
        fp.rate(H @ W[:, 0], np.eye(4) + weight * fp.gram(H @ W) - weight * fp.gram(H @ W[:, 0]))
    ),
}


def assert_agrees(problem, rng):
    model = read(problem)
    layout = model.layout
    points, direction = rng.uniform(0.2, 1, (2, layout.size)), rng.standard_normal(layout.size)
    points *= np.where(model.region.bounds()[0] < 0, rng.choice([-1, 1], points.shape), 1)

    def value(point):
        layout.store(point)
        return value_of(problem)

    here = Evaluation(compiled(model).instance(), points)
    gradients = here.gradients(np.eye(1, here.outputs.shape[1]).repeat(2, 0)).point
    for point, found, gradient in zip(points, here.outputs[:, 0], gradients, strict=True):
        change = (value(point + 1e-6 * direction) - value(point - 1e-6 * direction)) / 2e-6
        assert found == pytest.approx(value(point), rel=1e-10)
        assert gradient @ direction == pytest.approx(change, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_outer_function_or_product(rng, name):
    assert_agrees(cp.Problem(cp.Maximize(EXPRESSIONS[name])), rng)


@pytest.mark.parametrize("seed", range(30))
def test_a_random_sum_of_terms(rng, seed):
    problem = Generator(seed).problem("closed_form")
    assert_agrees(cp.Problem(problem.objective), rng)


def test_the_stages_do_not_grow_with_the_users(rng):
    def stages(users):
        h, w = gaussian(rng, users, 3), [cp.Variable(3, complex=True) for _ in range(users)]
        heard = [[cp.square(cp.abs(row @ beam)) for beam in w] for row in h]
        delays = [1 / cp.log(1 + own[k] / (1 + sum(own) - own[k])) for k, own in enumerate(heard)]
        return len(compiled(read(cp.Problem(cp.Minimize(sum(delays))))).program.stages)

    assert stages(3) == stages(9)


def test_a_surface_is_never_a_matrix(rng):
    def footprint(elements):
        surface = cp.Variable(elements, complex=True)
        path = gaussian(rng, 4, elements) @ cp.diag(surface) @ gaussian(rng, elements, 3)
        return compiled(read(cp.Problem(cp.Maximize(cp.sum(fp.rates(path @ W)))))).program.footprint

    assert footprint(1000) < 10 * footprint(100)
