"""Ways of using every atom that CVXPY exports, for the test of each and for the generator.

A usage is an expression in a few named operands, which `Operands` makes on demand.
"""

import warnings

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps

#: Shapes. Those of `COMPLEX` may also be complex; S is symmetric or Hermitian, and definite.
SHAPES = {"s": (), "o": (1,), "x": (3,), "y": (3,), "X": (2, 3), "S": (2, 2), "T": (2, 2, 2)}

DATA = {
    "a": np.array([0.5, -1.0, 2.0]),
    "w": np.array([1.0, 2.0, 1.0]),
    "A": np.array([[1.0, -2.0], [0.5, 1.0], [0.0, 3.0]]),
    "P": np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 3.0]]),
    "I": np.eye(2),
    "none": np.zeros(3, bool),
}

#: Usages for real and for complex operands alike.
COMPLEX = """
x + y - s; -X; X.T @ a[:2]; X @ A; a @ x; matmul(A, X); T @ A[:2]; A @ T; X / w; x * 2; s * a
multiply(a, X); multiply(s, A); outer(x, a); vdot(a, x); scalar_product(a, x); kron(A, X)
kron(X, A); X[1]; X[:, ::-1]; X[[0, 1, 1], [2, 0, 0]]; x[a > 0]; T[1, :, 0]; T[..., None, 1]; x[:1]
sum(x[none]) + s; X.T; X.H; transpose(T, (1, 2, 0)); permute_dims(T, (2, 0, 1)); swapaxes(T, 0, 2)
moveaxis(T, [0], [2]); reshape(X, (3, 2), order="C"); reshape(T, (4, 2), order="F")
vec(X, order="C"); squeeze(X[:1]); deep_flatten([x, X]); broadcast_to(x, (2, 3)); promote(s, (2, 2))
conj(X); real(X); imag(1j * X); hstack([x, s, o]); hstack([X, S]); vstack([x, X])
stack([x, y], axis=1); bmat([[X, S]]); concatenate([T, 2 * T], axis=2)
concatenate([x, X], axis=None); hstack([x[none], y]); diag(x); diag(x, 1); diag(S); diag(S, -1)
upper_tri(S); vec_to_upper_tri(x); trace(S); trace(X @ A); sum(X); sum(X, axis=0)
sum(X, axis=-1, keepdims=True); sum(T, axis=(0, 2)); mean(X, axis=1); sum(o); cumsum(x)
cumsum(X, axis=1); cumsum(T, axis=2); diff(x, 2); diff(X, axis=1); conv(a, x); convolve(a, x)
einsum("ij,jk->ki", X, A); partial_trace(kron(I, S), (2, 2), 1)
partial_transpose(kron(S, I), (2, 2), 0); hermitian_wrap(S); abs(X); abs(s); norm(x); norm2(x)
norm(o); norm(X, "fro"); norm(X, 2, axis=0); norm(X, 2, axis=1, keepdims=True); pnorm(x, 3)
pnorm(x, 1.5, approx=False); mixed_norm(X, 2, 1); norm1(X); norm1(X, axis=1, keepdims=True)
norm_inf(x); norm_inf(X, axis=0, keepdims=True); tv(x); normNuc(X); sigma_max(X); lambda_max(S)
lambda_min(S); lambda_sum_largest(S, 1); lambda_sum_smallest(S, 2); sum_squares(T)
sum_squares(X, axis=1); sum_squares(X, axis=0, keepdims=True); quad_form(x, P); log_det(S)
tr_inv(S); matrix_frac(X, S); matrix_frac(x, P); von_neumann_entr(S)
"""

REAL = """
s / np.ones(1); psd_wrap(S); symmetric_wrap(S); skew_symmetric_wrap(X[:, :2] - X[:, :2].T)
wraps.nsd_wrap(-S); wraps.nonneg_wrap(x); wraps.nonpos_wrap(-x); exp(X); exp(T); xexp(pos(x))
log(x); log1p(X); logistic(x); entr(x); rel_entr(x, y); rel_entr(s, x); kl_div(x, w); log_sum_exp(x)
log_sum_exp(X, axis=0); log_sum_exp(X, axis=1, keepdims=True); loggamma(x); log_normcdf(x)
maximum(x, y, 1); maximum(X, s); minimum(x, w); minimum(X, x); pos(x - 1); neg(x - 1)
scalene(x - 1, 2, 3); huber(x); huber(X, 0.7); huber(x, Parameter(nonneg=True, value=0.8))
square(x); sqrt(X); inv_pos(x); inv_pos(o); x**2.0; x**4.0; x**3; x**6; x**1.5; x**1.0; x**0; x**0.3
x**-2.0; power(x, 6, approx=False); power(x, 2.0, approx=False); power(x, 2.5, approx=False)
power(x, 0.4, approx=False); max(X); max(X, axis=0); max(T, axis=(0, 1)); min(x)
min(X, axis=1, keepdims=True); ptp(X, axis=1); max(o); cummax(x); cummax(X, axis=1)
sum_largest(X, 2); sum_largest(x, 1.5); sum_largest(X, 2, axis=1); sum_smallest(x, 2); cvar(x, 0.5)
dotsort(x, w); dotsort(X, a); std(x); std(X, axis=0); var(x); tv(X); geo_mean(x)
geo_mean(x, [1, 0, 2]); geo_mean(x, approx=False); geo_mean(X, axis=1); geo_mean(o); inv_prod(x)
harmonic_mean(x); pnorm(x, 0.5); pnorm(x, -2); norm1(T, axis=1); norm(X, 1); norm(X, "inf")
quad_over_lin(x, s); quad_over_lin(X, o); quad_over_lin(X, s, axis=0); quad_form(x, -P)
log_det(X[:, :2] + 2 * I); matrix_frac(a[:2], S); quantum_rel_entr(S, I, (1, 1))
condition_number(S); quantum_cond_entr(symmetric_wrap(kron(I, S)), (2, 2), 1, (1, 1))
"""

#: Smooth, but curved both ways.
SMOOTH = """
nlp.sin(x); nlp.cos(X); nlp.tan(x / 2); nlp.sinh(x); nlp.tanh(x); nlp.asinh(x); nlp.atanh(x / 2)
nlp.normcdf(x)
"""

#: Refused where they hold a variable.
REFUSED = """
ceil(x); floor(x); sign(x); length(x); prod(x); cumprod(x); dist_ratio(x, a, w)
gen_lambda_max(S, I); diff_pos(x, y); one_minus_pos(x); eye_minus_inv(S); resolvent(S, 9)
pf_eigenvalue(S); gmatmul(P, x); perspective(sum_squares(x), Variable(nonneg=True))
suppfunc(y, [y <= 1])(x)
"""


def listed(usages):
    return [usage.strip() for usage in usages.replace("\n", ";").split(";") if usage.strip()]


class Operands(dict):
    """The names of a usage. `make(name, shape)` gives an operand when it is first used."""

    def __init__(self, make):
        super().__init__(DATA, np=np, wraps=wraps)
        self.make = make

    def __missing__(self, name):
        if name not in SHAPES:
            return getattr(cp, name)
        self[name] = self.make(name, SHAPES[name])
        return self[name]

    def build(self, usage):
        with warnings.catch_warnings(action="ignore"):  # of deprecation
            return eval(usage, {}, self)
