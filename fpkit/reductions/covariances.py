"""Q = V Vᴴ makes a covariance a beamformer, and Q = X + V Vᴴ does so for Q ⪰ X.

V is square, so every Q has one.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD

from fpkit.atoms import Gram
from fpkit.caching import cached
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.definite import is_hermitian
from fpkit.expressions.nodes import is_zero
from fpkit.linalg import Array, hermitian_part
from fpkit.reductions.base import Root
from fpkit.reductions.identities import summands
from fpkit.reductions.roots import SquareRoots
from fpkit.reductions.symmetry import mirrored_variable


class Floor(NamedTuple):
    """The constraint at `position` is weight · (Q − Σ parts) ⪰ 0."""

    position: int
    weight: float
    parts: list[cp.Expression]


class Covariances(SquareRoots):
    @cached
    def roots(self) -> list[Root]:
        found = []
        for variable, (floor, *_) in sorted(self._floors, key=lambda pair: bool(pair[1][0].parts)):
            name = f"root({variable.name()})"
            root = cp.Variable(variable.shape, name=name, complex=variable.is_complex())
            wording = f"{variable.name()} = {'… + ' * bool(floor.parts)}gram({name})"
            found.append(Root(variable, root, sum(floor.parts, Gram(root)), wording))
        return found

    @cached
    def idle(self) -> set[int]:
        """Q = Qᴴ, the floor that defines V, and Q ⪰ 0, which that implies."""
        rooted = {variable.id for variable, _ in self._floors}
        mirrors = {k for k, variable in self._mirrors.items() if variable.id in rooted}
        floors = (
            f for _, (first, *rest) in self._floors for f in [first, *filter(_is_plain, rest)]
        )
        return mirrors | {floor.position for floor in floors}

    def root_at(self, root: Root, point: Array) -> Array:
        values = Evaluator(self.problem.layout).at(point)
        above = values[root.square] - sum(values[part] for part in self._floor_of(root).parts)
        if np.isnan(above).any():
            return np.full(above.shape, np.nan)
        powers, directions = np.linalg.eigh(hermitian_part(above))
        return (directions * np.sqrt(np.maximum(powers, 0)))[:, ::-1]

    def with_multiplier(self, root: Root, multiplier: Array, duals: dict) -> None:
        floor = self._floor_of(root)
        duals[floor.position] = multiplier / floor.weight

    def _floor_of(self, root: Root) -> Floor:
        return next(floors[0] for variable, floors in self._floors if variable is root.square)

    @cached
    def _mirrors(self) -> dict[int, cp.Variable]:
        found = enumerate(map(mirrored_variable, self.problem.constraints))
        return {position: variable for position, variable in found if variable is not None}

    @cached
    def _floors(self) -> list[tuple[cp.Variable, list[Floor]]]:
        """For each covariance, the highest first. A floor holds no variable that has one itself."""
        cones = [(k, c) for k, c in enumerate(self.problem.constraints) if isinstance(c, PSD)]
        hermitian = {id(variable): variable for variable in self._mirrors.values()} if cones else {}
        found: dict[int, list[Floor]] = {}
        for position, cone in cones:
            parts = [p for p in summands(self.problem.tree, cone.expr) if not is_zero(p[1])]
            above = [p for p in parts if p[0] > 0 and not self.problem.tree.is_constant(p[1])]
            if len(above) == 1 and id(above[0][1]) in hermitian:
                weight, variable = above[0]
                rest = [_scaled(-w / weight, part) for w, part in parts if part is not variable]
                if cone.shape == variable.shape and sum(p is variable for _, p in parts) == 1:
                    found.setdefault(id(variable), []).append(Floor(position, weight, rest))
        plain = {key for key, floors in found.items() if all(map(_is_plain, floors))}
        usable = {
            key: [f for f in floors if all(self._is_semidefinite(p, plain) for p in f.parts)]
            for key, floors in found.items()
        }
        return [
            (hermitian[key], sorted(floors, key=_is_plain))
            for key, floors in usable.items()
            if floors and not hermitian[key].attributes["diag"]
        ]

    def _is_semidefinite(self, node: cp.Expression, plain: set[int]) -> bool:
        """Whether it is a constant that is so, a plain covariance, or a gram of other variables."""
        tree = self.problem.tree
        if node.parameters():
            return False
        if tree.is_constant(node):
            value = tree.data.of(node).value
            return is_hermitian(value) and np.linalg.eigvalsh(value)[0] >= -1e-12 * abs(value).max()
        ((_, part),) = summands(tree, node)
        is_gram = type(part) is Gram and not any(v.is_hermitian() for v in part.variables())
        return is_gram or id(part) in plain


def _is_plain(floor: Floor) -> bool:
    """Whether it says Q ⪰ 0."""
    return not floor.parts


def _scaled(weight: float, node: cp.Expression) -> cp.Expression:
    return node if weight == 1 else weight * node
