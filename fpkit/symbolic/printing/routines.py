"""The routines that a printed module may call. Their source is copied into it.

So they use nothing of fpkit's, and the modules that they name are imported there.
"""

import warnings
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize


def as_variable(value: Any, kind: type) -> Any:
    """A copy, which is a number or else a matrix. A vector is a column."""
    array: np.ndarray = np.array(value, kind)
    return array.flat[0] if array.size == 1 else array.reshape(len(array), -1, order="F")


def squared_norm(matrix: Any) -> float:
    return np.vdot(matrix, matrix).real


def log_det(matrix: np.ndarray) -> float:
    return np.log(np.linalg.eigvalsh(matrix)).sum()


def power(base: float, exponent: float) -> float:
    """Of a number that only rounding can make negative."""
    return np.maximum(base, 0.0) ** exponent


def matrix_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Of a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) ** exponent @ vectors.conj().T


def least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """matrix⁻¹ right, or the shortest solution if the matrix is singular."""
    return np.linalg.lstsq(matrix, right, rcond=1e-13)[0]


def multiplier(pairs: list[tuple[Any, Any]], budget: float) -> float:
    """The least η ≥ 0 with Σ ‖(L + η I)⁻¹ Λ‖² ≤ budget, over the pairs (L, Λ). By bisection."""
    poles, weights = np.zeros(0), np.zeros(0)
    for curvature, linear in pairs:
        values, vectors = np.linalg.eigh(np.atleast_2d(curvature))
        parts = (np.abs(vectors.conj().T @ np.atleast_2d(linear)) ** 2).sum(axis=1)
        is_rounding = (values <= 1e-13 * values[-1]) & (parts <= 1e-20 * parts.max())
        poles = np.append(poles, np.maximum(values[~is_rounding], 0))
        weights = np.append(weights, parts[~is_rounding])
    if poles.all() and (weights / poles**2).sum() <= budget:
        return 0.0
    low, high = 0.0, np.sqrt(weights.sum() / budget)
    while low < (middle := (low + high) / 2) < high:
        is_enough = (weights / (poles + middle) ** 2).sum() <= budget
        low, high = (low, middle) if is_enough else (middle, high)
    return high


def members(variables: tuple[Any, ...]) -> list[Any]:
    """A variable with indices is a dictionary of its members."""
    return [x for own in variables for x in (own.values() if isinstance(own, dict) else [own])]


def grouped(items: list[Any], variables: tuple[Any, ...]) -> list[Any]:
    """The inverse of `members`."""
    rest = iter(items)
    return [{k: next(rest) for k in x} if isinstance(x, dict) else next(rest) for x in variables]


def fraction(numerator: Any, denominator: Any) -> Any:
    """tr(Aᴴ B⁻¹ A) for CVXPY, in real arithmetic. Without an A, tr(B⁻¹)."""
    A = np.eye(denominator.shape[0]) if numerator is None else numerator
    A, B = map(cp.Expression.cast_to_const, (A, denominator))
    if B.size == 1:
        return cp.quad_over_lin(A, cp.sum(cp.real(B) if B.is_complex() else B))
    if A.is_complex() or B.is_complex():
        A = cp.vstack([cp.real(A), cp.imag(A)])
        B = cp.bmat([[cp.real(B), -cp.imag(B)], [cp.imag(B), cp.real(B)]])
    return cp.matrix_frac(A, B)


def convex_power(base: Any, exponent: float) -> Any:
    """For CVXPY, which may not see that a convex base is nonnegative."""
    base = cp.Expression.cast_to_const(base)
    return cp.power(base if base.is_affine() else cp.pos(base), exponent)


def in_parts(node: Any) -> Any:
    """CVXPY drops a constant's real part if that is below 1e-5, unless the parts stand apart."""
    if isinstance(node, cp.Constant) and node.is_imag():
        return cp.Constant(np.real(node.value)) + 1j * cp.Constant(np.imag(node.value))
    parts = list(map(in_parts, node.args))
    return node if all(x is y for x, y in zip(parts, node.args, strict=True)) else node.copy(parts)


def convex_step(subproblem: Any, *variables: Any) -> list[Any]:
    """The solution of the CVXPY problem that `subproblem` makes of the variables."""
    points = members(variables)
    unknowns = [cp.Variable(np.shape(x), complex=np.iscomplexobj(x), value=x) for x in points]
    stated = subproblem(*grouped(unknowns, variables))
    problem = cp.Problem(in_parts(stated.objective), list(map(in_parts, stated.constraints)))
    sense, before = 1 if isinstance(stated.objective, cp.Maximize) else -1, stated.objective.value
    was_feasible = all(np.max(np.abs(x.violation())) <= 1e-7 for x in stated.constraints)
    for unknown in problem.variables():  # some atoms fail to compile if there are values
        unknown.value = None
    try:
        with warnings.catch_warnings(action="ignore"):
            loss = sense * (before - problem.solve(cp.CLARABEL))
    except (cp.SolverError, ValueError):  # a coefficient may be infinite where a signal is zero
        loss = np.inf
    if np.isfinite(loss) and (loss <= 0 or not was_feasible):
        found = [as_variable(x.value, complex if x.is_complex() else float) for x in unknowns]
        return grouped(found, variables)
    if not loss < 1e-6 * (1 + abs(before)):  # a smaller loss is the solver's rounding
        advice = "It needs a feasible start, and units in which the noise is near 1."
        warnings.warn(f"The subproblem was not solved. {advice}", stacklevel=2)
    return list(variables)


def positive(value: Any) -> Any:
    """The number or the matrix itself if it is positive definite, and otherwise NaN."""
    return value if np.linalg.eigvalsh(np.atleast_2d(value))[0] > 0 else value * np.nan


def local_step(subproblem: Any, *variables: Any) -> list[Any]:
    """A feasible point that is no worse than the variables, found by `local_search`.

    `subproblem` gives three lists: the least of the first is to be made large, the second must be
    nonnegative, and the third zero.
    """
    points = [np.array(x) for x in members(variables)]
    ends = np.cumsum([x.nbytes // 8 for x in points])

    def moved(step: Any) -> list[Any]:
        parts = zip(points, np.split(np.array(step), ends), strict=False)
        moves = [(x, (np.abs(x).max() or 1) * dx.view(x.dtype).reshape(x.shape)) for x, dx in parts]
        return grouped([x + move for x, move in moves], variables)

    def rows(step: Any) -> list[np.ndarray]:
        flat = [np.concatenate([[], *map(np.ravel, own)]) for own in subproblem(*moved(step))]
        return [flat[0].real, flat[1].real, np.append(flat[2].real, flat[2].imag)]

    origin = (0.0,) * ends[-1]
    kinds = np.repeat([0, 1, 2], [len(x) for x in rows(origin)])

    @cache
    def values(step: tuple[float, ...]) -> np.ndarray:
        try:
            return np.concatenate(rows(step))
        except np.linalg.LinAlgError:
            return np.full(kinds.size, np.nan)

    with np.errstate(all="ignore"):
        return moved(local_search(values, kinds, origin))


def local_search(values: Any, kinds: np.ndarray, origin: tuple[float, ...]) -> tuple[float, ...]:
    """By SLSQP. The `kinds` of the values are 0 for a gain, 1 for a slack and 2 for an equation.

    The last unknown is a level that all gains must reach.
    """

    @cache
    def jacobian(step: tuple[float, ...]) -> np.ndarray:
        nearby = np.array([values(tuple(x)) for x in step + 1e-7 * np.eye(len(step))])
        return np.nan_to_num((nearby - values(step)).T / 1e-7)

    is_gain, equations = kinds == 0, np.flatnonzero(kinds == 2)
    sizes = np.linalg.norm(jacobian(origin), axis=1) + np.abs(values(origin))
    sizes[is_gain], sizes[equations] = sizes[is_gain].max(), sizes[equations].max(initial=0)
    sizes[sizes == 0], level = 1, is_gain * values(origin)[is_gain].min()

    def scaled(unknowns: np.ndarray) -> np.ndarray:
        found = (values(tuple(unknowns[:-1])) - level) / sizes - is_gain * unknowns[-1]
        return np.where(np.isfinite(found), found, -1e3)

    def slopes(unknowns: np.ndarray) -> np.ndarray:
        return np.c_[jacobian(tuple(unknowns[:-1])) / sizes[:, None], -1.0 * is_gain]

    def constraint(kind: str, rows: np.ndarray) -> dict[str, Any]:
        return {"type": kind, "fun": lambda x: scaled(x)[rows], "jac": lambda x: slopes(x)[rows]}

    met, constraints = [np.append(origin, 0.0)], [constraint("ineq", kinds < 2)]
    if equations.size:  # SLSQP needs them independent
        triangle, order = scipy.linalg.qr(slopes(met[0])[equations].T, mode="r", pivoting=True)
        independent = order[: (np.abs(triangle.diagonal()) > 1e-4).sum()]
        constraints.append(constraint("eq", equations[independent]))
    scipy.optimize.minimize(
        lambda unknowns: (-unknowns[-1], np.append(origin, -1.0)),
        met[0],
        jac=True,
        method="SLSQP",
        constraints=constraints,
        callback=lambda unknowns: met.append(unknowns.copy()),
        options={"maxiter": 25, "ftol": 1e-11},
    )

    def repaired(unknowns: np.ndarray) -> np.ndarray:
        """SLSQP's points miss curved constraints, and its last may be among its worst."""
        tangents, missed = slopes(unknowns), kinds == 2
        for _ in range(8):
            missed |= (kinds == 1) & ((found := scaled(unknowns)) < 1e-9)
            unknowns = unknowns - np.linalg.lstsq(tangents[missed], found[missed], rcond=1e-5)[0]
        return unknowns

    def rank(unknowns: np.ndarray) -> tuple[float, float]:
        found = scaled(np.append(unknowns[:-1], 0.0))
        return -max([1e-10, *-found[kinds == 1], *np.abs(found[equations])]), found[is_gain].min()

    return tuple(max([*met, *map(repaired, met[1:])], key=rank)[:-1])
