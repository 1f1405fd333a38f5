import cvxpy as cp
import numpy as np
import pytest
import sympy as sp

import fpkit as fp
from fpkit.expressions.tree import post_order
from fpkit.symbolic import ForAll, MatrixFamily, MatrixSum, Minimum
from tests.support import gaussian, power_control, sum_rate, water_filling

m, n, d = sp.symbols("m n d", integer=True, positive=True)
H, G, W = sp.MatrixSymbol("H", m, n), sp.MatrixSymbol("G", m, n), sp.MatrixSymbol("W", n, d)
k, j, i, K = sp.symbols("k j i K", integer=True)
p, g = sp.IndexedBase("p"), sp.IndexedBase("g")
beta, A = sp.Symbol("beta"), H * W
B = sp.Identity(m) / 2 + G * W * W.adjoint() * G.adjoint()

FORMULAS = [
    sp.log(sp.Determinant(sp.Identity(d) + A.adjoint() * B.inverse() * A))
    + beta * sp.Trace(A.adjoint() * B.inverse() * A),
    sp.log(sp.Determinant(sp.Identity(m) + A * A.adjoint() * B.inverse()))
    + beta * sp.Trace(B.inverse() * A * A.adjoint()),
    sp.log(sp.det(sp.Identity(d) + sp.Adjoint(A) * sp.Inverse(B) * A), 2) * sp.log(2)
    + sp.trace(beta * sp.Adjoint(A) * B**-1 * A),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_rate_and_a_trace_in_any_order_of_factors(rng, formula):
    h, g = gaussian(rng, 2, 3, 4)
    X = cp.Variable((4, 2), complex=True, value=gaussian(rng, 4, 2) / 4)
    weight = cp.Parameter(value=0.3)
    expression = fp.from_sympy(formula, {H: h, "G": g, W: X, beta: weight})
    quotient = fp.ratio(h @ X, np.eye(3) / 2 + fp.gram(g @ X)).value
    truth = np.linalg.slogdet(np.eye(2) + quotient)[1] + 0.3 * np.trace(quotient).real
    problem = cp.Problem(cp.Maximize(expression), [cp.sum_squares(X) <= 1])
    result = fp.solve(problem, step="exact", max_iters=2)
    assert (result.history[0], result.plan.step) == (pytest.approx(truth), "exact")


def test_real_matrices_with_transposes(rng):
    h, X, N = rng.standard_normal((3, 4)), cp.Variable((4, 3)), sp.MatrixSymbol("N", m, m)
    formula = sp.log(sp.Determinant(sp.Identity(d) + A.T * N.inverse() * A))
    expression = fp.from_sympy(formula, {H: h.tolist(), W: X, N: 2 * np.eye(3)})
    problem = cp.Problem(cp.Maximize(expression), [cp.sum_squares(X) <= 1])
    assert fp.solve(problem).value == pytest.approx(water_filling(h, 2, 1))


def test_scalars_slices_and_sums():
    x, k, P = sp.Symbol("x"), sp.Symbol("k", integer=True), sp.MatrixSymbol("P", 3, 2)
    formula = (
        sp.sqrt(x) / (1 + x**2) + sp.Sum(P[k, 0], (k, 0, 2)) + sp.Trace(P[1:, :]) - sp.Min(x, 1)
    )
    bindings = {x: cp.Variable(value=4.0), P: np.arange(6).reshape(3, 2)}
    assert fp.from_sympy(formula, bindings).value == pytest.approx(2 / 17 + 6 + 7 - 1)


def others(body, index=j, own=k, last=K - 1):
    """Three ways to sum over j ≠ k."""
    return [
        sp.Sum(sp.Piecewise((body, sp.Ne(index, own)), (0, True)), (index, 0, last)),
        sp.Sum((1 - sp.KroneckerDelta(index, own)) * body, (index, 0, last)),
        sp.Sum(body, (index, 0, own - 1)) + sp.Sum(body, (index, own + 1, last)),
    ]


def first_steps(objective, constraints, variable, start):
    variable.value = start
    result = fp.solve(cp.Problem(cp.Maximize(objective), constraints), "conventional", max_iters=3)
    return result.history


@pytest.mark.parametrize("interference", others(g[k, j] * p[j]))
def test_power_control_takes_the_steps_of_its_cvxpy_spelling(rng, interference):
    gains, x = np.eye(4) + rng.uniform(size=(4, 4)), cp.Variable(4, nonneg=True)
    formula = sp.Sum(sp.log(1 + g[k, k] * p[k] / (interference + beta)), (k, 0, K - 1))
    total, budget = fp.from_sympy([formula, p[k] <= 1], {g: gains, p: x, beta: 0.1, K: 4})
    found, right = (
        first_steps(objective, [budget], x, np.full(4, 0.5))
        for objective in (total, cp.sum(power_control(gains, 0.1, x)))
    )
    assert found == pytest.approx(right)


def beamforming(spelling, users, antennas):
    h, w = sp.IndexedBase("H"), sp.IndexedBase("W")
    fixed = sp.MatrixSymbol("H", users, antennas) * sp.MatrixSymbol("W", antennas, users)
    gain = {
        "symbolic": lambda a, b: sp.Abs((H * W)[a, b]) ** 2,
        "spelt out": lambda a, b: sp.Abs(fixed[a, b]) ** 2,
        "indexed": lambda a, b: sp.Abs(sp.Sum(h[a, i] * w[i, b], (i, 0, antennas - 1))) ** 2,
        "conjugate": lambda a, b: fixed[a, b] * sp.conjugate(fixed[a, b]),
    }[spelling]
    rate = sp.log(1 + gain(k, k) / (1 + others(gain(k, j), last=users - 1)[0]))
    return sp.Sum(rate, (k, 0, users - 1))


@pytest.mark.parametrize("spelling", ["symbolic", "spelt out", "indexed", "conjugate"])
def test_sums_become_array_operations(rng, spelling):
    sizes = []
    for users in (2, 5):
        h, X = gaussian(rng, users, 3), cp.Variable((3, users), complex=True)
        total = fp.from_sympy(beamforming(spelling, users, 3), {"H": h, "W": X})
        sizes.append(len(list(post_order([total], set()))))
    start, budget = gaussian(rng, 3, 5) / 5, [cp.sum_squares(X) <= 1]
    found, right = (first_steps(f, budget, X, start) for f in (total, cp.sum(fp.rates(h @ X))))
    assert found == pytest.approx(right)
    assert sizes[1] <= sizes[0] + 1


def test_conditions_go_back_into_the_sums_that_sympy_pulled_them_from(rng):
    gains, l = rng.uniform(size=(3, 3)), sp.Symbol("l", integer=True)
    inner = others(g[k, j])[0] / (1 + others(g[i, l] ** 2, i, l)[0] + others(g[j, l])[0] ** 2)
    formula = sp.Sum(sp.log(1 + inner), (k, 0, K - 1), (l, 0, K - 1))

    def rest(values, own):
        return values.sum() - values[own]

    right = sum(
        np.log1p(rest(gains[a], a) / (1 + rest(gains[:, b] ** 2, b) + rest(gains[:, b], a) ** 2))
        for a in range(3)
        for b in range(3)
    )
    assert fp.from_sympy(formula, {g: gains, K: 3}).value == pytest.approx(right)


C, V, N = MatrixFamily("C", m, n), MatrixFamily("V", n, d), MatrixFamily("N", m, m)
SIGNAL = C[k] * V[k] * V[k].adjoint() * C[k].adjoint()
NOISE = sp.Identity(m) + MatrixSum(
    C[k] * V[j] * V[j].adjoint() * C[k].adjoint(), (j, 0, K - 1), where=sp.Ne(j, k)
)


@pytest.mark.parametrize(
    "rate",
    [
        sp.log(sp.Determinant(sp.Identity(m) + SIGNAL * NOISE.inverse())),
        sp.log(sp.Determinant(sp.Identity(m) + N[k].inverse() * SIGNAL)),
        sp.log(sp.Determinant(NOISE + SIGNAL) / sp.Determinant(NOISE)),
        sp.log(sp.Determinant(N[k] + SIGNAL)) - sp.log(sp.Determinant(N[k])),
    ],
)
def test_every_spelling_of_a_rate_gets_the_exact_step(rng, rate):
    h = gaussian(rng, 3, 2, 4)
    X = [cp.Variable((4, 2), complex=True, value=gaussian(rng, 4, 2) / 4) for _ in h]
    budget = sp.Trace(V[k] * V[k].adjoint()) <= 1
    start = sum_rate(h, [x.value for x in X], 1)
    total, budget = fp.from_sympy(
        [sp.Sum(rate, (k, 0, K - 1)), budget], {C: h, V: X, K: 3, N[k]: NOISE}
    )
    result = fp.solve(cp.Problem(cp.Maximize(total), [budget]), max_iters=2)
    assert (result.history[0], result.plan.step) == (pytest.approx(start), "exact")


def test_a_signal_of_several_grams_over_an_inverse_is_one_rate(rng):
    h, (X, Y) = gaussian(rng, 2, 3), (cp.Variable((3, 1), complex=True) for _ in range(2))
    signal = MatrixSum(H * V[j] * V[j].adjoint() * H.adjoint(), (j, 0, 1))
    formula = sp.log(sp.Determinant(sp.Identity(m) + signal * N[0].inverse()))
    total = fp.from_sympy(formula, {H: h, V: [X, Y], N: [2 * np.eye(2)]})
    result = fp.solve(cp.Problem(cp.Maximize(total), [cp.sum_squares(X) + cp.sum_squares(Y) <= 1]))
    assert (result.value, result.plan.step) == (pytest.approx(water_filling(h, 2, 1)), "exact")


def test_families_take_lists_mappings_and_members_of_different_sizes(rng):
    cells, sizes = [rng.uniform(size=3), rng.uniform(size=1)], sp.IndexedBase("sizes")
    formula = sp.Sum(g[k, j], (j, 0, sizes[k] - 1), (k, 0, 1))
    assert fp.from_sympy(formula, {g: cells, sizes: [3, 1]}).value == np.hstack(cells).sum()
    named = {1: cp.Variable(value=2.0), 2: 5}
    assert fp.from_sympy(sp.Product(p[k], (k, 1, 2)), {p: named}).value == 10
    assert fp.from_sympy(p[0] - p[1], {p[0]: 1, p[1]: 3}).value == -2
    assert fp.from_sympy(sp.Trace(sp.MatrixSymbol(p[1], 2, 2)), {p: [0, np.eye(2)]}).value == 2


def test_free_indices_give_axes(rng):
    gains = rng.uniform(size=(2, 3))
    assert fp.from_sympy(g[j, k] * k, {g: gains}).value == pytest.approx(gains * np.arange(3))


w, R = sp.MatrixSymbol("w", 3, 1), sp.MatrixSymbol("R", 3, 3)
FORMS = [
    (w.adjoint() * R * w)[0, 0],
    sp.Trace(R * w * w.adjoint()),
    sp.Sum(sp.conjugate(p[i]) * g[i, j] * p[j], (i, 0, 2), (j, 0, 2)),
]


@pytest.mark.parametrize("form", FORMS)
def test_a_hermitian_form_is_real_and_solves(rng, form):
    root, x = gaussian(rng, 3, 3), cp.Variable(3, complex=True)
    matrix = root @ root.conj().T
    gain = fp.from_sympy(form, {R: matrix, g: matrix, w: x, p: x})
    best = fp.solve(cp.Problem(cp.Maximize(gain), [cp.sum_squares(x) <= 1])).value
    assert best == pytest.approx(np.linalg.eigvalsh(matrix)[-1], rel=1e-5)
    assert fp.from_sympy(1e12 + form, {R: root, g: root, w: x, p: x}).is_complex()


def test_relations_become_constraints():
    x, t = cp.Variable(3), sp.Symbol("t")
    relations = [sp.Eq(sp.Sum(p[k], (k, 0, 2)), 6), ForAll(p[k] >= g[k], (k, 1, 2)), p[k] < t]
    goal, *constraints = fp.from_sympy(
        [Minimum(p[k], (k, 0, 2)), *relations], {p: x, g: [9, 2.5, 3], t: 3}
    )
    assert cp.Problem(cp.Maximize(goal), constraints).solve() == pytest.approx(0.5)
    X = cp.Variable((3, 2), value=np.eye(3, 2))
    assert fp.from_sympy(sp.Eq(W.T * W, sp.Identity(d)), {W: X}).value()
    assert not fp.from_sympy(sp.Eq(W.T * W, 2 * sp.Identity(d)), {W: X}).value()


def test_roots_of_sums_of_squares_are_norms():
    X = cp.Variable((2, 2), value=np.array([[3, 4], [0, 1]]))
    rows = fp.from_sympy(sp.Sum(sp.sqrt(sp.Sum(g[k, j] ** 2, (j, 0, 1))), (k, 0, 1)), {g: X})
    assert rows.is_convex() and rows.value == pytest.approx(6)


def test_the_mean_squared_error_of_complex_matrices(rng):
    h, X = gaussian(rng, 3, 4), cp.Variable((4, 2), complex=True, value=gaussian(rng, 4, 2))
    formula = sp.Trace((sp.Identity(d) + A.adjoint() * N[0].inverse() * A).inverse())
    right = np.trace(np.linalg.inv(np.eye(2) + (h @ X.value).conj().T @ h @ X.value / 2)).real
    assert fp.from_sympy(formula, {H: h, W: X, N: [2 * np.eye(3)]}).value == pytest.approx(right)


def test_a_function_may_be_bound_to_an_atom():
    huber = sp.Function("huber")
    assert fp.from_sympy(huber(beta), {huber: cp.huber, beta: cp.Variable(value=3.0)}).value == 5


SQUARE = cp.Variable((2, 2))


@pytest.mark.parametrize(
    ("formula", "bindings", "message"),
    [
        (sp.Trace(A * A.adjoint()), {H: np.eye(2)}, "W has no binding"),
        (sp.Trace(A * A.adjoint()), {H: np.eye(2), W: np.eye(3)}, "W has the shape"),
        (sp.Trace(N[0].inverse()), {N: [SQUARE]}, "not Hermitian"),
        (sp.Determinant(B), {G: np.eye(2), W: SQUARE}, "inside log"),
        (sp.Sum(p[k], (k, 1, 3)), {p: cp.Variable(3)}, "index 3 of p .* start at 0"),
        (sp.Sum(p[k - 1], (k, 0, 2)), {p: np.ones(3)}, "index -1 of p .* start at 0"),
        (sp.Sum(sp.Trace(N[k]), (k, 1, 1)), {N: [SQUARE]}, "start at 0"),
        (sp.Sum(W[k, 0], (k, 1, 2)), {W: SQUARE}, "start at 0"),
        (sp.Sum(p[k], (k, 0, K - 1)), {p: np.ones(3)}, "K has no binding"),
        (sp.Sum(p[k], (k, 0, K - 1)), {p: np.ones(3), K: 2.5}, "whole number"),
        (p[0], {p: [SQUARE]}, "MatrixFamily"),
        (sp.Dummy("a") - sp.Dummy("a"), {"a": 1}, "Different symbols"),
        (sp.Piecewise((1, beta > 0), (0, True)), {beta: cp.Variable()}, "Min or Max"),
        (sp.log(beta), {beta: cp.Variable(complex=True)}, "needs real numbers"),
        (sp.gamma(beta), {beta: cp.Variable()}, "CVXPY has no gamma"),
        (sp.Symbol("q", positive=True) >= 0, {}, "evaluate=False"),
        (sp.Ne(beta, 1), {beta: cp.Variable()}, "no constraint"),
        (p[k] <= g[k], {p: cp.Variable(2), g: np.ones(3)}, "lengths"),
        (p[0], {p[k]: p[k] + 1}, "itself"),
        (beta, {beta: "1"}, "not numeric"),
    ],
)
def test_refusals(formula, bindings, message):
    with pytest.raises(fp.FPError, match=message):
        fp.from_sympy(formula, bindings)


def test_what_sympy_rewrites_or_cannot_evaluate_keeps_its_value(rng):
    (h, w), (G, W) = (
        (sp.MatrixSymbol(x, sp.Symbol("n"), 1) for x in "hw"),
        (sp.MatrixSymbol(x, *sp.symbols("n n")) for x in "GW"),
    )
    a, b, C, X = gaussian(rng, 3), gaussian(rng, 3), *gaussian(rng, 2, 3, 3)
    variables = (cp.Variable(x.shape, complex=True, value=x) for x in (b, X))
    bindings = {h: a, G: C, **dict(zip((w, W), variables, strict=True)), "e": 1e-5}
    pairs = [
        (sp.Abs(h.adjoint() * G * w) ** 2, abs(a.conj() @ C @ b) ** 2),
        (sp.Abs(2 * w.adjoint() * h), 2 * abs(b.conj() @ a)),
        (sp.Trace((W * W.adjoint()).inv()), np.sum(abs(np.linalg.inv(X)) ** 2)),
        (
            sp.Trace((G * W * W.adjoint() * G.adjoint()).inv()),
            np.sum(abs(np.linalg.inv(C @ X)) ** 2),
        ),
        (sp.sqrt(2) * sp.erfcinv(2 * sp.Symbol("e")), 4.264890794),
    ]
    for formula, right in pairs:
        assert np.sum(fp.from_sympy(formula, bindings).value) == pytest.approx(right)


def test_a_free_index_runs_over_the_keys():
    p, k, x = sp.IndexedBase("p"), sp.Symbol("k"), cp.Variable(2, value=[1.0, 3.0])
    assert fp.from_sympy(k * p[k], {p: {1: x[0], 2: x[1]}}).value == pytest.approx([1, 6])


@pytest.mark.parametrize("sign", [sp.Q.positive_definite, lambda Q: sp.Ge(Q, 0, evaluate=False)])
def test_a_covariance_is_semidefinite(sign):
    Q, X = sp.MatrixSymbol("Q", 2, 2), cp.Variable((2, 2), symmetric=True)
    constraints = fp.from_sympy([sign(Q), sp.Trace(Q) <= 2], {Q: X})
    assert cp.Problem(cp.Minimize(X[0, 1]), constraints).solve(cp.CLARABEL) == pytest.approx(-1)
    with pytest.raises(fp.FormError, match="not Hermitian"):
        fp.from_sympy(sign(Q), {Q: cp.Variable((2, 2))})


def test_many_grams_behind_one_channel_are_joined(rng):
    H, V, (i, j) = fp.MatrixFamily("H", 2, 3), fp.MatrixFamily("V", 3, 1), sp.symbols("i j")
    heard, c = H[i] * V[i, j], sp.IndexedBase("c")
    total = fp.MatrixSum(c[i] * heard * heard.adjoint(), (i, 0, 1), (j, 0, 19), where=sp.Ne(i, j))
    channels, beams = gaussian(rng, 2, 2, 3), gaussian(rng, 2, 20, 3)
    variables = [[cp.Variable(3, complex=True, value=x) for x in own] for own in beams]
    found = fp.from_sympy(total, {H: channels, V: variables, c: [2, 3]})
    columns = [(2 + a, channels[a] @ beams[a, b]) for a in range(2) for b in range(20) if a != b]
    assert found.value == pytest.approx(sum(w * np.outer(x, x.conj()) for w, x in columns))
    assert len(found.args) == 2
