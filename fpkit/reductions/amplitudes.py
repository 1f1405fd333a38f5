"""p = q² / price, for powers p under a root or in a matrix that must be a sum of grams.

The prices are those of a linear budget on p, which so becomes a ball.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from cvxpy.atoms.affine.diag import diag_vec

from fpkit.atoms import Gram, Ratio
from fpkit.caching import cached
from fpkit.expressions.linear import Linear
from fpkit.expressions.nodes import is_power, sides, unbroadcast
from fpkit.expressions.tree import Tree
from fpkit.linalg import Array
from fpkit.reductions.base import Root
from fpkit.reductions.products import MATRIX_ARGUMENTS, entrywise_root
from fpkit.reductions.roots import SquareRoots


class Amplitudes(SquareRoots):
    @cached
    def roots(self) -> list[Root]:
        found = []
        for power in self._powers:
            name = f"root({power.name()})"
            root = cp.Variable(power.shape, name=name, nonneg=True)
            prices = self._prices[power.id]
            is_plain = (prices == 1).all()
            image = cp.square(root) if is_plain else cp.multiply(1 / prices, cp.square(root))
            wording = f"{power.name()} = {name}²{'' if is_plain else ' / prices'}"
            found.append(Root(power, root, image, wording, cp.sqrt(cp.multiply(prices, power))))
        return found

    def root_at(self, root: Root, point: Array) -> Array:
        powers = self.problem.layout.value(root.square, point)
        return np.sqrt(np.maximum(powers, 0) * self._prices[root.square.id])

    def with_multiplier(self, root: Root, multiplier: Array, duals: dict) -> None:
        """It belongs to the entries of the first floor that are zero. A domain has no dual."""
        position, floor = self._floors[id(root.square)]
        if position < len(self.problem.constraints):
            own = multiplier * self._prices[root.square.id]
            duals[position] = np.where(
                np.broadcast_to(floor.value == 0, own.shape).ravel(order="F"),
                own.ravel(order="F"),
                duals.get(position, 0.0),
            )

    @cached
    def _floors(self) -> dict[int, tuple[int, cp.Expression]]:
        """By id, the variables that are held at or above a nonnegative constant, and by what."""
        found: dict[int, tuple[int, cp.Expression]] = {}
        for position, parts in enumerate(
            map(sides, self.problem.constraints + self.problem.domain)
        ):
            is_floor = parts and not parts[2] and isinstance(parts[1], cp.Variable)
            if parts and is_floor and parts[0].is_constant() and parts[0].is_nonneg():
                found.setdefault(id(parts[1]), (position, parts[0]))
        return found

    @cached
    def _powers(self) -> list[cp.Variable]:
        tree, wanted, met = self.problem.tree, set[int](), list[cp.Variable]()

        def own_root(variable: cp.Variable) -> cp.Expression | None:
            met.append(variable)
            return variable if id(variable) in self._floors else None

        for node in _wanted_as_squares(tree) if self._floors else ():
            if entrywise_root(tree, node, own_root) is not None:
                wanted.update(map(id, met))
            met.clear()
        return [variable for variable in self.problem.layout.variables if id(variable) in wanted]

    @cached
    def _prices(self) -> dict[int, Array]:
        """By a power's id. An entry has those of the first budget that holds it, or else 1."""
        problem, linear = self.problem, Linear(self.problem.tree, self.problem.layout)
        prices = np.zeros(problem.layout.size + 1)
        for small, large, _ in filter(None, map(sides, problem.constraints)):
            is_budget = problem.tree.is_constant(large) and problem.tree.is_affine(small)
            if is_budget and small.args and not (spent := linear.matrix(small)).varies:
                rows = sparse.csr_array(spent.value)[:, :-1]
                rows.eliminate_zeros()
                is_shared = np.unique(rows.indices).size < rows.nnz
                if rows.nnz > small.size and not (is_shared or prices[rows.indices].any()):
                    prices[rows.indices] = rows.data.real * (rows.data.real.min() > 0)
        prices = np.where(prices > 0, prices, 1.0)
        return {power.id: problem.layout.value(power, prices) for power in self._powers}


def _wanted_as_squares(tree: Tree) -> Iterator[cp.Expression]:
    """What stands under a root, and the weights and diagonals within definite matrices."""
    stack, seen = [], set()
    for node in tree.nonlinear:
        if is_power(node, 0.5):
            yield node.args[0]
        elif (position := MATRIX_ARGUMENTS.get(type(node))) is not None:
            stack += [node.args[position]] * (node.args[position].size > 1)
    while stack:
        if id(node := stack.pop()) in seen or tree.is_constant(node) or type(node) in (Gram, Ratio):
            continue
        seen.add(id(node))
        if type(node) is diag_vec:
            yield node.args[0]
        elif (scalar := unbroadcast(node)) is not node:
            yield scalar
        elif tree.is_linear_atom(node) or tree.is_product(node):
            stack += node.args
