"""Bounds in the semidefinite order, for matrices such as Fisher's.

A matrix M(x) that is linear in grams, ratios and quadratic forms lies above T − Sᴴ S, where T is
its tangent, and S is affine and zero at the point. S collects the two things that bend M down:
subtracted grams, and the grams in the denominators of ratios. A function that is monotone in the
semidefinite order takes T − Sᴴ S in place of M, and CVXPY sees it as the Schur complement of the
affine matrix [[T, Sᴴ], [S, I]].
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from cvxpy.atoms.matrix_frac import MatrixFrac
from scipy.optimize import minimize

from fpkit.atoms import Gram, Ratio, matrix_shape
from fpkit.bounds.coefficients import ABOVE, BELOW, Bound, ComplexCoefficient
from fpkit.bounds.matrix_bounds import fraction
from fpkit.errors import FormError, MissingValueError
from fpkit.expressions.calculus import Evaluator, Values
from fpkit.expressions.describe import describe
from fpkit.expressions.jacobians import numbered
from fpkit.expressions.layout import Layout
from fpkit.expressions.linear import Linear
from fpkit.expressions.nodes import as_matrix_node, is_power, reshaped
from fpkit.expressions.rewriting import replacing
from fpkit.expressions.tree import Tree
from fpkit.linalg import Array, adjoint, as_matrix, hermitian_part
from fpkit.reading.model import Model
from fpkit.reading.scalars import squared_entries
from fpkit.reductions.symmetry import is_hermitian_throughout

#: Eigenvalues below this fraction of the largest are rounding.
_ROUNDING = 1e-10


def through_matrix(model: Model, node: cp.Expression, side: int) -> Bound | None:
    """The bound on log det M or λ_min(M) from below, or on tr(Aᴴ M⁻¹ A) from above."""
    tree, kind = model.tree, type(node)
    wanted = {cp.log_det: BELOW, MatrixFrac: ABOVE, cp.lambda_max: ABOVE}.get(kind)
    if side != wanted or tree.is_affine(node.args[-1]):
        return None
    matrix = -node.args[0] if kind is cp.lambda_max else node.args[-1]
    below = Minorant(model, matrix, node)
    if kind is cp.log_det:
        bound = cp.log_det(below.bordered())
    elif kind is cp.lambda_max:
        bound = cp.lambda_max(-below.tangent)
        bound += cp.sum_squares(cp.vstack(below.rows)) if below.rows else 0
    else:
        _require_affine(tree, node.args[0], node)
        numerator, whole = as_matrix_node(node.args[0]), below.bordered()
        if extra := whole.shape[0] - matrix.shape[0]:
            numerator = cp.vstack([numerator, np.zeros((extra, numerator.shape[1]))])
        bound = fraction(numerator, whole)
    return Bound("semidefinite", bound, below.update, matrix, node)


class Minorant:
    """T and the `rows` of S, for the Hermitian `matrix` that stands `within` an atom."""

    def __init__(self, model: Model, matrix: cp.Expression, within: cp.Expression) -> None:
        self.tree = model.tree
        self.layout = model.layout
        self.matrix = matrix
        self.within = within
        self._anchors: list[tuple[ComplexCoefficient, Callable[[Values], Array]]] = []
        self._offset = ComplexCoefficient((matrix.size,), matrix.is_complex())
        self._slopes = ComplexCoefficient((matrix.size, self.layout.size), matrix.is_complex())
        entries = self._offset.expression + self._slopes.expression @ self.layout.expression()
        self.tangent = reshaped(entries, matrix.shape)
        self.rows: list[cp.Expression] = []
        with suppress(MissingValueError):  # without numbers, only the form can be judged
            self.rows = self._bends(matrix)
            if not is_hermitian_throughout(model, matrix):
                raise self._refusal("it is not Hermitian")
            if not self.tree.parameters:
                self.tree.convex_matrices[id(within)] = within

    def bordered(self) -> cp.Expression:
        if not self.rows:
            return self.tangent
        rows = cp.vstack(self.rows)
        return cp.bmat([[self.tangent, rows.H], [rows, np.eye(rows.shape[0])]])

    def update(self, values: Values) -> dict[str, Array]:
        matrix, value = self.matrix, values[self.matrix]
        slopes = np.zeros((*matrix.shape, self.layout.size), complex)
        for i, j in zip(*np.triu_indices(matrix.shape[0]), strict=True):
            for unit in (1, 1j) if matrix.is_complex() and i != j else (1,):
                seed = np.zeros(matrix.shape, type(unit * 1.0))
                seed[i, j] = unit
                slopes[i, j] += unit * values.gradient(matrix, seed)
            slopes[j, i] = slopes[i, j].conj()
        offset = value - slopes @ values.point
        self._offset.set(hermitian_part(offset).ravel(order="F"))
        self._slopes.set(slopes.reshape((matrix.size, -1), order="F"))
        for coefficient, read in self._anchors:
            coefficient.set(read(values))
        return {}

    def _bends(self, matrix: cp.Expression) -> list[cp.Expression]:
        """Affine matrices S, zero at the point, such that matrix ⪰ its tangent − Σ Sᴴ S."""
        rows, rest = [], matrix
        parts = list(self._nonlinear_parts(matrix))
        for core in {id(p): p for p in parts if type(p) in (Gram, Ratio)}.values():
            sign, maps = _kraus(matrix, core, parts)
            if type(core) is Gram and sign >= 0:
                continue
            if type(core) is Ratio and sign <= 0:
                raise self._refusal(
                    f"{describe(core)} must enter it as Kᴴ · K does, or as a sum of such"
                )
            for bend in self._subtracted(core) if type(core) is Gram else self._interfering(core):
                rows += [(cp.conj(bend) if flip else bend) @ right for flip, right in maps]
            rest = replacing({id(core): cp.Constant(np.zeros(core.shape))})(rest)
        is_known = id(self.within) in self.tree.convex_matrices
        if not (is_known or self.tree.is_affine(rest)) and _bends_down(self.layout, rest):
            raise self._refusal("its quadratic part must be positive semidefinite everywhere")
        if matrix.is_complex():
            return rows
        return [part for row in rows for part in _real_parts(row)]

    def _subtracted(self, gram: cp.Expression) -> list[cp.Expression]:
        """Z Zᴴ is its tangent plus ΔZ ΔZᴴ."""
        factor = as_matrix_node(gram.args[0])
        return [(factor - self._anchor(factor.shape, factor.is_complex(), lambda at: at[factor])).H]

    def _interfering(self, ratio: cp.Expression) -> list[cp.Expression]:
        """Aᴴ B⁻¹ A ⪰ Yᴴ A + Aᴴ Y − Yᴴ B Y, with Y = B₀⁻¹ A₀."""
        numerator, denominator = ratio.args

        def solved(at: Values) -> Array:
            return np.linalg.solve(as_matrix(at[denominator]), as_matrix(at[numerator]))

        is_complex = numerator.is_complex() or denominator.is_complex()
        auxiliary = self._anchor(matrix_shape(numerator), is_complex, solved)
        bends = self._bends(-as_matrix_node(denominator))
        return [bend @ auxiliary for bend in bends]

    def _anchor(
        self, shape: tuple[int, int], is_complex: bool, read: Callable[[Values], Array]
    ) -> cp.Expression:
        self._anchors.append((coefficient := ComplexCoefficient(shape, is_complex), read))
        return coefficient.expression

    def _nonlinear_parts(self, root: cp.Expression) -> Iterator[cp.Expression]:
        """The ratios and the quadratic atoms in which the matrix is linear."""
        tree, stack, seen = self.tree, [root], set()
        while stack:
            if tree.is_affine(node := stack.pop()) or id(node) in seen:
                continue
            seen.add(id(node))
            if tree.is_linear_atom(node):
                stack += node.args
                continue
            if type(node) in (Gram, Ratio) or is_power(node, 2) or tree.is_product(node):
                for factor in node.args[: 1 if type(node) is Ratio else None]:
                    if not squared_entries(tree, node):
                        _require_affine(tree, factor, self.within)
            elif not squared_entries(tree, node):
                raise self._refusal(f"{describe(node)} is neither quadratic nor a matrix ratio")
            yield node

    def _refusal(self, reason: str) -> FormError:
        return FormError(f"Cannot bound the matrix in {describe(self.within)}: {reason}.")


def _require_affine(tree: Tree, factor: cp.Expression, within: cp.Expression) -> None:
    if not tree.is_affine(factor):
        culprit = tree.unfactored(factor)
        raise FormError(
            f"Cannot bound {describe(within)}: {describe(factor if culprit is None else culprit)} "
            f"is not affine{' in all its variables at once' * (culprit is None)}."
        )


def _real_parts(node: cp.Expression) -> list[cp.Expression]:
    return [cp.real(node), cp.imag(node)] if node.is_complex() else [node]


def _kraus(
    matrix: cp.Expression, core: cp.Expression, parts: list[cp.Expression]
) -> tuple[int, list[tuple[bool, Array]]]:
    """(sign, maps) such that the core C adds sign · Σ Kᴴ C K to the matrix; sign 0 if none do.

    Each map is K, and whether it acts on conj(C). A real matrix takes the real part of the sum. By
    Choi's theorem the K are the eigenvectors of the weights with which C's entries enter.
    """
    (n, _), (d, _) = matrix.shape, core.shape
    unknown = cp.Variable(core.shape, complex=True)
    zeros = {id(part): cp.Constant(np.zeros(part.shape)) for part in parts}
    zeros |= {id(v): cp.Constant(np.zeros(v.shape)) for v in matrix.variables()}
    image = replacing(zeros | {id(core): unknown})(matrix)
    found = sparse.csc_array(Linear(Tree([]), Layout([unknown])).matrix(image).value)
    direct, flipped = ((found[:, :-1:2] + s * found[:, 1:-1:2]) / 2 for s in (-1j, 1j))
    turned = numbered((d, d)).T.ravel(order="F")  # C_ab = conj(C_ba), and either may be written
    if matrix.is_complex():
        choices = [{False: direct + flipped[:, turned]}, {False: direct, True: flipped}]
        choices.append({True: flipped + direct[:, turned]})
    else:
        choices = [{False: 2 * direct}, {False: 2 * flipped[:, turned]}]
        lower = numbered((n, n)).T.ravel(order="F")  # either triangle may be the one in C's order
        choices += [{False: weights[False][lower]} for weights in choices]
    for weights in choices:
        choice = [(flip, _choi(part, n, d)) for flip, part in weights.items()]
        values = np.concatenate([spectrum for _, (spectrum, _) in choice])
        floor = _ROUNDING * np.abs(values).max(initial=0.0)
        for sign in (1, -1):
            if (sign * values >= -floor).all():
                return sign, [
                    (flip, np.real_if_close(np.sqrt(sign * value) * vector.conj()))
                    for flip, pairs in choice
                    for value, vector in zip(*pairs, strict=True)
                    if sign * value > floor
                ]
    return 0, []


def _choi(weights: sparse.sparray, n: int, d: int) -> tuple[Array, Array]:
    """Eigenvalues, and eigenvectors (d, n), of the weight of C_ab in entry ij at (ai, bj).

    The upper triangle of the n×n matrix decides. Rows without a weight are left out.
    """
    weights = sparse.coo_array(weights)
    (j, i), (b, a) = np.divmod(weights.row, n), np.divmod(weights.col, d)
    kept = (i <= j) & (weights.data != 0)
    used, at = np.unique([(a * n + i)[kept], (b * n + j)[kept]], return_inverse=True)
    choi = np.zeros((used.size, used.size), complex)
    np.add.at(choi, tuple(at.reshape(2, -1)), (weights.data * np.where(i == j, 0.5, 1))[kept])
    values, vectors = np.linalg.eigh(choi + adjoint(choi))
    whole = np.zeros((used.size, d * n), complex)
    whole[:, used] = vectors.T
    return values, whole.reshape(-1, d, n)


def _bends_down(layout: Layout, matrix: cp.Expression) -> bool:
    """Search for a direction in which a quadratic matrix falls below its tangent.

    Far from the origin the matrix is its quadratic part, whose least eigenvalue is then lowered.
    """
    evaluator, rng, far = Evaluator(layout), np.random.default_rng(0), 2.0**200
    start = rng.standard_normal(layout.size)
    sizes = np.abs(evaluator.at(far * start)[matrix]).diagonal()
    if not sizes.max() > far**1.5:  # no square on the diagonal, so none may stand beside it
        return bool(np.abs(evaluator.at(far * start)[matrix]).max() > far**1.5)
    units = np.maximum(sizes, 1e-24 * sizes.max()) ** -0.5

    def least(direction: Array) -> tuple[float, Array]:
        length = np.linalg.norm(direction)
        values = evaluator.at(direction * (stretch := far * layout.size**0.5 / length))
        spectrum, vectors = np.linalg.eigh(hermitian_part(values[matrix]) * np.outer(units, units))
        weakest = units * vectors[:, 0]
        slope = stretch * values.gradient(matrix, np.outer(weakest, weakest.conj()))
        return spectrum[0], slope - direction * (direction @ slope) / length**2

    found = minimize(least, start, jac=True, method="L-BFGS-B", options={"maxfun": 40})
    return bool(found.fun < -1e-8)
