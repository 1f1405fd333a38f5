"""Seeded random problems, valid and not, and the properties that must hold of each.

`python -m tests.generator FIRST LAST [STEP]` tries a range of seeds.
"""

import sys
import traceback
from collections import Counter

import cvxpy as cp
import numpy as np

import fpkit as fp
from fpkit.expressions.rewriting import substitution
from tests import usages
from tests.support import jittered


class Generator:
    """Each `copy` but the first has the same problem with other last digits."""

    def __init__(self, seed, copy=0):
        self.rng, self.copy = np.random.default_rng(seed), copy
        self.is_complex = self.chance(0.6)
        self.variables = [
            cp.Variable((self.size(), self.size()), complex=self.is_complex and self.chance(0.8))
            for _ in range(self.rng.integers(1, 3))
        ]

    def chance(self, probability):
        return self.rng.uniform() < probability

    def size(self):
        return int(self.rng.integers(1, 4))

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def array(self, *shape):
        real = self.rng.standard_normal(shape)
        values = real + 1j * self.rng.standard_normal(shape) if self.is_complex else real
        return jittered(values, self.copy) if self.copy else values

    def data(self, *shape):
        if self.chance(0.15):
            return cp.Parameter(shape, complex=self.is_complex, value=self.array(*shape))
        return self.array(*shape)

    def definite(self, order):
        root = self.array(order, order)
        return self.pick(0.3 * np.eye(order), root @ root.conj().T + 0.3 * np.eye(order))

    def weight(self):
        value = self.rng.uniform(0.2, 2)
        return self.pick(1, value, value, cp.Parameter(value=value))

    def affine(self, rows, depth=2):
        """Any affine matrix with this many rows."""
        X = self.pick(*self.variables)
        n, c = X.shape
        if depth == 0 or self.chance(0.35):
            first = int(self.rng.integers(c))
            return self.data(rows, n) @ self.pick(X, X[:, first:], X[:, [first]], X[:, ::-1])
        inner = self.affine(rows, depth - 1)
        width = inner.shape[1]
        forms = [
            lambda: inner @ self.data(width, self.size()),
            lambda: inner + self.array(*inner.shape),
            lambda: inner + self.data(rows, n) @ X @ self.array(c, width),
            lambda: cp.hstack([inner, self.affine(rows, depth - 1)]),
            lambda: self.data(rows, 2 * rows) @ cp.vstack([inner, -2 * inner]),
            lambda: self.data(rows, width) @ self.pick(inner.T, inner.H),
            lambda: cp.multiply(self.array(*inner.shape), inner),
            lambda: self.pick(-inner, inner / 1.5, self.array(1)[0] * inner),
            lambda: self.pick(cp.conj, cp.real, cp.imag)(inner) if inner.is_complex() else inner,
            lambda: self.array(rows, n) @ cp.diag(X[:, 0]) @ self.array(n, 2) if n > 1 else inner,
            lambda: cp.reshape(inner, inner.shape, order="C")[::-1],
            lambda: cp.sum(inner, axis=1, keepdims=True),
            lambda: cp.kron(self.array(1, 2), inner),
            lambda: cp.cumsum(inner, axis=0),
        ]
        return self.pick(*forms)()

    def ratio(self):
        rows = self.size()
        A, B = self.affine(rows), self.definite(rows)
        for _ in range(self.rng.integers(3)):
            Z = self.affine(rows)
            B = B + self.weight() * self.pick(fp.gram(Z), Z @ Z.H)
        if self.chance(0.3):
            Z = self.affine(rows)
            A = Z[:, :1]
            B = B + fp.gram(Z) - fp.gram(A)
        return A, cp.Expression.cast_to_const(B)

    def matrix_term(self):
        A, B = self.ratio()
        M, order = fp.ratio(A, B), A.shape[1]
        R, identity = self.array(order, order), np.eye(order)
        forms = [
            lambda: fp.rate(A, B),
            lambda: cp.log_det(identity + 0.5 * M) / np.log(2),
            lambda: cp.log_det(self.definite(order) + R.conj().T @ M @ R),
            lambda: cp.trace(M),
            lambda: real(cp.trace(self.definite(order) @ M)),
            lambda: cp.matrix_frac(A, B) if A.is_complex() or B.is_real() else cp.trace(M),
        ]
        return self.weight() * self.pick(*forms)()

    def closed_form(self):
        terms = [self.matrix_term() for _ in range(self.size())]
        if self.chance(0.3):
            terms.append(real(cp.sum(self.affine(2))))
        if self.chance(0.3):
            terms.append(-self.weight() * cp.sum_squares(self.affine(2)))
        return sum(terms) + self.pick(0, 1.5)

    def scalar(self, depth=2):
        """Any scalar, which fpkit may or may not be able to bound."""
        z, w = self.affine(1)[0, 0], self.affine(2)
        if depth == 0 or self.chance(0.2):
            forms = [
                self.matrix_term,
                lambda: cp.square(cp.abs(z)) / (cp.sum_squares(w) + 0.5),
                lambda: (real(z) + self.pick(0, 60)) / (cp.norm(w, "fro") + 1),
                lambda: cp.quad_over_lin(w, 60 + real(z)),
                lambda: cp.sum_squares(w) + 0.1,
                lambda: cp.sqrt(60 + real(z)),
            ]
            return cp.sum(self.pick(*forms)())
        a, b = self.scalar(depth - 1), self.scalar(depth - 1)
        forms = [
            *(a + b, a - 0.3 * b, cp.minimum(a, b), cp.maximum(a, b), a * b, -a),
            *(cp.log(1 + a), cp.log1p(a) + b, cp.sqrt(a), cp.square(a), a / (1 + b)),
            cp.multiply(a, cp.inv_pos(1 + b)),
        ]
        return self.pick(*forms)

    def operand(self, name, shape, is_complex):
        """An affine array around one, which may still leave the domain of an atom."""
        entries = self.affine(int(np.prod(shape)))[:, 0] / self.pick(3, 30)
        entries = cp.reshape(entries if is_complex else real(entries), shape, order="F")
        if name != "S":
            return 1 + entries
        wrap = cp.hermitian_wrap if entries.is_complex() else cp.symmetric_wrap
        return wrap(np.eye(2) + (entries + entries.H) / 2)

    def atom(self):
        """The sum of the entries of any atom that fpkit accepts."""
        usage = self.pick(*usages.listed(usages.COMPLEX + usages.REAL))
        is_complex = usage in usages.listed(usages.COMPLEX)
        operands = usages.Operands(lambda name, shape: self.operand(name, shape, is_complex))
        return real(cp.sum(operands.build(usage)))

    def atoms(self):
        """Atoms in a ratio or beside one, mostly on the side that suits their curvature."""
        gain, cost = self.atom(), self.atom()
        gain = gain if gain.is_concave() or self.chance(0.2) else -gain
        cost = cost if cost.is_convex() or self.chance(0.2) else -cost
        forms = [
            lambda: (gain + 60) / (cost + 60),
            lambda: self.scalar(0) + gain - cost,
            lambda: cp.log(1 + self.matrix_term() / (cost + 60)) + gain / 9,
            lambda: gain - cost,
        ]
        return self.pick(*forms)()

    def invalid(self):
        A, B = self.ratio()
        Z, noise = self.affine(A.shape[0]), np.eye(A.shape[0])
        forms = [
            lambda: fp.rate(A, B - fp.gram(Z + 1)),
            lambda: fp.rate(cp.pos(real(A)), B),
            lambda: fp.rate(A, fp.gram(Z) - noise),
            lambda: fp.rate(A, noise + fp.gram(cp.minimum(real(Z), 1))),
            lambda: fp.rate(A + np.nan, B),
            lambda: cp.sum(cp.cumprod(real(A[:, 0]))),
        ]
        return self.pick(*forms)()

    def constraints(self, simple):
        found = []
        for X in self.variables:
            forms = [
                [cp.sum_squares(X) <= self.weight()],
                [cp.norm(X, "fro") <= 1.5],
                [cp.norm(X, axis=1) <= 1],
                [cp.sum_squares(X, axis=0) <= 1],
                [cp.abs(X) <= 0.8],
                [cp.abs(X) == 1] if X.is_complex() and simple else [cp.abs(X) <= 1],
                [X >= -0.5, X <= 1] if X.is_real() else [cp.sum_squares(2 * X) <= 3],
            ]
            found += self.pick(*forms)
        if not simple and self.chance(0.4):
            Z = self.affine(2)
            found.append(self.pick(cp.norm(Z, "fro") <= 4, self.matrix_term() >= 0.05))
        return found

    def problem(self, kind):
        objective = getattr(self, kind)()
        sense = cp.Minimize if kind == "scalar" and self.chance(0.3) else cp.Maximize
        return cp.Problem(sense(real(objective)), self.constraints(kind == "closed_form"))


def real(expression):
    return cp.real(expression) if expression.is_complex() else expression


def value_of(problem):
    """By CVXPY, but for `tr_inv`, of which it takes the real part only."""

    def corrected(node):
        if type(node) is cp.tr_inv:
            return cp.Constant(np.trace(np.linalg.inv(node.args[0].value)).real)

    return float(np.real(substitution(corrected)(problem.objective.expr)._value_impl()).item())


def check_seed(seed, step="auto", copy=0):
    """Raises if a property fails, and otherwise returns what became of the problem."""
    kind = ("closed_form", "scalar", "atoms", "scalar", "invalid")[seed % 5]
    problem = Generator(seed, copy).problem(kind)
    step = "auto" if kind == "closed_form" else step
    try:
        start = fp.solve(problem, max_iters=0, seed=seed)
        if not np.isfinite(start.value):
            return start.status
        assert abs(start.value - value_of(problem)) <= 1e-8 * (1 + abs(start.value))
        bounds = fp.verify(problem, samples=12, seed=seed)
        if kind == "closed_form":
            assert (report := fp.cross_check(problem)).ok, report
        before = [variable.value for variable in problem.variables()]
        try:
            result = fp.solve(problem, max_iters=40, step=step)
        except fp.DomainError:
            assert all(v.value is old for v, old in zip(problem.variables(), before, strict=True))
            raise
    except fp.FPError as refusal:
        assert kind != "closed_form", refusal
        assert isinstance(refusal, fp.DomainError) or not fp.is_fp(problem), refusal
        return "refused"
    assert kind != "invalid"
    assert bounds.ok, bounds  # a bound may rest on a sign that fails, but then solve must refuse
    assert fp.is_fp(problem)
    assert result.status != "solver_error", result.stop_reason
    if result.status == "unbounded":
        assert (
            kind != "closed_form"
        )  # only a vanishing denominator can do that on these compact sets
        return result.status
    sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
    slack = 1e-7 if problem.is_dcp() else 1e-12  # CVXPY's own answer knows nothing of the start
    assert sense * (result.value - start.value) >= -slack * (1 + abs(start.value))
    assert abs(result.value - value_of(problem)) <= 1e-7 * (1 + abs(result.value))
    assert max(np.max(np.real(c.violation())) for c in problem.constraints) <= 1e-5
    assert fp.explain(problem).latex()
    return result.status


if __name__ == "__main__":
    outcomes = Counter()
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            outcomes[check_seed(number, *sys.argv[3:])] += 1
        except Exception:
            outcomes["FAILED"] += 1
            print(f"seed {number}: {traceback.format_exc(limit=-1)}", flush=True)
    print(dict(outcomes))
    sys.exit(outcomes["FAILED"] > 0)
