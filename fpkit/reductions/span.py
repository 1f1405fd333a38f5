"""W = B X, for a beamformer that enters only through constant channels and its columns' norms.

The orthonormal columns of B span the channels' rows, and one more direction. That one takes up
whatever power reaches nobody, so every W has an X with the same signals and the same norms.
"""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.pnorm import Pnorm
from scipy.linalg import qr

from fpkit import tuning
from fpkit.caching import cached
from fpkit.expressions.data import Recipe
from fpkit.expressions.layout import Layout
from fpkit.expressions.nodes import is_power, unbroadcast
from fpkit.expressions.rewriting import rebuilt, rewriting, with_arguments
from fpkit.expressions.tree import post_order
from fpkit.linalg import EPS, Array, adjoint
from fpkit.reductions.base import Answer, Formulation, Reduction


class Beams(NamedTuple):
    """A node whose slices along the `axis` are columns of these variables, or multiples of them.

    The axis is None once they are flattened. After a `power` of 1 or 2 they are moduli or squares.
    """

    variables: tuple[cp.Variable, ...]
    axis: int | None
    is_conjugated: bool = False
    power: int = 0


class Basis(NamedTuple):
    recipe: Recipe  # B
    width: int
    is_complex: bool


class Span(Reduction):
    def accepts(self) -> bool:
        return bool(self.bases)

    def apply(self) -> Formulation:
        return self.problem.rewritten(rewriting(self._rebuilt), self.layout)

    def restrict(self, point: Array) -> Array:
        found = np.empty(self.layout.size)
        for old, new in zip(self.problem.layout.variables, self.layout.variables, strict=True):
            value = self.problem.layout.value(old, point)
            if new is not old:
                basis = self.bases[old.id].recipe.value
                inside = adjoint(basis) @ value
                rest = np.linalg.norm(value - basis[:, :-1] @ inside[:-1], axis=0)
                value = np.concatenate([inside[:-1], [rest * np.exp(1j * np.angle(inside[-1]))]])
            self.layout.value(new, found)[...] = value if new.is_complex() else value.real
        return found

    def invert(self, answer: Answer) -> Answer:
        points = np.empty((len(answer.points), self.problem.layout.size))
        for old, new in zip(self.problem.layout.variables, self.layout.variables, strict=True):
            for point, found in zip(points, answer.points, strict=True):
                value = self.layout.value(new, found)
                value = value if new is old else self.bases[old.id].recipe.value @ value
                self.problem.layout.value(old, point)[...] = value
        return replace(answer, points=points)

    @property
    def changes(self) -> tuple[str, ...]:
        wanted = (v for v in self.problem.layout.variables if v.id in self.bases)
        return tuple(f"{v.name()} in a span of dimension {self.bases[v.id].width}" for v in wanted)

    @property
    def varies(self) -> bool:
        return any(basis.recipe.varies for basis in self.bases.values())

    @cached
    def layout(self) -> Layout:
        return Layout(self._smaller.get(v.id, v) for v in self.problem.layout.variables)

    @cached
    def _smaller(self) -> dict[int, cp.Variable]:
        return {
            v.id: cp.Variable(
                (self.bases[v.id].width, *v.shape[1:]), v.name(), complex=v.is_complex()
            )
            for v in self.problem.layout.variables
            if v.id in self.bases
        }

    @cached
    def bases(self) -> dict[int, Basis]:
        """By the variables' ids. Those that stand side by side or in one sum share theirs."""
        problem, data = self.problem, self.problem.tree.data
        rooted = {root.variable.id for root in problem.roots}
        tall = [v for v in problem.layout.variables if _is_tall(v) and v.id not in rooted]
        self.beams = {id(variable): Beams((variable,), 0) for variable in tall}
        kin, rows = {v.id: {v.id} for v in tall}, {v.id: dict[Recipe, int]() for v in tall}
        spoilt = set[int]()
        for node in post_order(problem.expressions, set()) if tall else ():
            if not (held := [self.beams[id(a)] for a in node.args if id(a) in self.beams]):
                continue
            ids = {variable.id for beams in held for variable in beams.variables}
            if (channel := self._channel(node)) is not None:
                rows[min(ids)][data.of(channel)] = channel.size // held[0].variables[0].shape[0]
            elif (beams := self._moved(node, held)) is not None:
                self.beams[id(node)] = beams
                together = set().union(*(kin[k] for k in ids))
                kin |= dict.fromkeys(together, together)
            elif not _is_norm(node, self.beams.get(id(node.args[0])), len(held)):
                spoilt |= ids
        spoilt.update(
            v.id
            for top in problem.expressions
            if id(top) in self.beams
            for v in self.beams[id(top)].variables
        )
        found: dict[int, Basis] = {}
        for variable in (v for v in tall if v.id == min(kin[v.id]) and not kin[v.id] & spoilt):
            channels = {
                recipe: count for k in kin[variable.id] for recipe, count in rows[k].items()
            }
            if channels and (basis := self._basis(variable, channels)):
                found |= dict.fromkeys(kin[variable.id], basis)
        return found

    def _basis(self, variable: cp.Variable, channels: dict[Recipe, int]) -> Basis | None:
        """If it has few enough columns. Constant channels count by their rank."""
        antennas, is_real = variable.shape[0], variable.is_real()
        varies, most = any(recipe.varies for recipe in channels), tuning.SPAN_SHARE * antennas
        count = sum(channels.values()) * (1 + is_real)
        if count > (most if varies else tuning.SPAN_ROWS * antennas):
            return None
        recipe = self.problem.tree.data.defer(_basis, antennas, is_real, varies, *channels)
        width = count + 1 if varies else recipe.value.shape[1]
        return Basis(recipe, width, not is_real) if width - 1 <= most else None

    def _channel(self, node: cp.Expression) -> cp.Expression | None:
        """H, with the antennas last, if the node is H @ W or a transpose or conjugate of that."""
        for side in (1, 0) if type(node) is cp.MulExpression else ():
            beams, other = self.beams.get(id(node.args[side])), node.args[1 - side]
            if beams and not beams.power and self.problem.tree.is_constant(other) and other.ndim:
                if beams.axis != (0 if side else node.args[0].ndim - 1) or other.ndim > 2:
                    return None
                other = other if side else other.T
                return cp.conj(other) if beams.is_conjugated else other
        return None

    def _moved(self, node: cp.Expression, held: list[Beams]) -> Beams | None:
        """If the node keeps the columns whole."""
        kind, beams, argument = type(node), held[0], node.args[0]
        if kind is cp.abs and not beams.power:
            return beams._replace(power=1)
        if is_power(node, 2) and beams.power < 2:
            return beams._replace(power=2)
        if kind is cp.reshape and node.ndim == 1 and argument.size > beams.variables[0].shape[0]:
            return beams._replace(axis=None)
        if beams.axis is None:
            return None
        if (
            kind is cp.reshape
            and node.size == (antennas := argument.shape[beams.axis])
            and node.ndim <= 2
        ):
            return beams._replace(axis=node.shape.index(antennas))
        if kind is cp.transpose and node.axes is None:
            return beams._replace(axis=node.ndim - 1 - beams.axis)
        if kind is cp.conj:
            return beams._replace(is_conjugated=not beams.is_conjugated)
        if kind in (index, special_index):
            return beams if beams.axis == 0 and _column_key(node) is not None else None
        if beams.power:
            return None
        if kind is NegExpression or self._scalar(node) is not None:
            return beams
        are_alike = (
            len(held) == len(node.args)
            and len({(*b[1:], b.variables[0].is_real()) for b in held}) == 1
        )
        is_sum = kind is cp.AddExpression and all(a.shape == node.shape for a in node.args)
        if are_alike and (is_sum or (kind is Hstack and node.ndim == 2 and beams.axis == 0)):
            return beams._replace(variables=tuple(v for b in held for v in b.variables))
        return None

    def _scalar(self, node: cp.Expression) -> cp.Expression | None:
        """The factor or the divisor, if the node is beams times or over one number."""
        if type(node) in (cp.multiply, DivExpression):
            for other in node.args[type(node) is DivExpression :]:
                if id(other) not in self.beams and unbroadcast(other).size == 1:
                    return unbroadcast(other)
        return None

    def _rebuilt(self, node: cp.Expression, arguments: list[cp.Expression]) -> cp.Expression:
        held = [self.beams[id(a)] for a in node.args or [node] if id(a) in self.beams]
        if not held or (basis := self.bases.get(held[0].variables[0].id)) is None:
            return with_arguments(node, arguments)
        if not node.args:
            return self._smaller[node.id]
        if (channel := self._channel(node)) is not None:
            seen = self._seen(channel, basis)
            seen = cp.conj(seen) if held[0].is_conjugated else seen
            return seen @ arguments[1] if id(node.args[1]) in self.beams else arguments[0] @ seen.T
        if type(node) in (index, special_index):
            return arguments[0][:, _column_key(node)]
        if type(node) is cp.reshape:
            shape = [n if n == 1 else arguments[0].size for n in node.shape]
            return cp.reshape(arguments[0], tuple(shape), order="F")
        if id(node) in self.beams and (scalar := self._scalar(node)) is not None:
            is_first = id(node.args[0]) in self.beams
            scalar = cp.reshape(unbroadcast(arguments[is_first]), (), order="F")
            return type(node)(arguments[not is_first], scalar)
        return rebuilt(node, arguments)

    def _seen(self, channel: cp.Expression, basis: Basis) -> cp.Expression:
        """H B. Equal channels stay equal, since that is how the terms are matched."""
        data = self.problem.tree.data
        if (key := (data.of(channel), basis.recipe)) not in self._products:
            product, shape = data.defer(_through, *key), (*channel.shape[:-1], basis.width)
            is_complex = channel.is_complex() or basis.is_complex
            self._products[key] = (
                cp.CallbackParam(lambda: product.value, shape, complex=is_complex)
                if product.varies
                else cp.Constant(product.value)
            )
        return self._products[key]

    @cached
    def _products(self) -> dict[tuple[Recipe, Recipe], cp.Expression]:
        return {}


def _is_tall(variable: cp.Variable) -> bool:
    is_large = variable.ndim in (1, 2) and variable.shape[0] >= tuning.SPAN_ANTENNAS
    return is_large and not variable.is_nonneg()


def _column_key(node: cp.Expression) -> object | None:
    """Which columns an index takes, if it takes all of their rows."""
    key, matrix = node.get_data()[-1], node.args[0]
    if matrix.ndim != 2 or not isinstance(key, tuple) or len(key) != 2 or key[1] is None:
        return None
    takes_all = isinstance(key[0], slice) and key[0].indices(matrix.shape[0]) == (
        0,
        matrix.shape[0],
        1,
    )
    return key[1] if takes_all and node.ndim <= 2 else None


def _is_norm(node: cp.Expression, beams: Beams | None, count: int) -> bool:
    """Whether it adds up the squares of whole columns, with or without a root."""
    if beams is None or count > 1 or getattr(node, "axis", None) not in (None, beams.axis):
        return False
    if beams.power == 2:
        return type(node) is cp.Sum
    return type(node) is cp.quad_over_lin or (isinstance(node, Pnorm) and node.p == 2)


def _basis(antennas: int, is_real: bool, is_full: bool, *channels: Array) -> Array:
    """Unless it `is_full`, without directions that only rounding gives to the channels."""
    rows = np.vstack([channel.reshape(-1, antennas) for channel in channels])
    rows = np.vstack([rows.real, rows.imag]) if is_real else rows
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    columns = np.c_[adjoint(rows / np.where(lengths > 0, lengths, 1)), np.zeros(antennas)]
    vectors, triangle, _ = qr(columns, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > antennas * EPS)
    return vectors if is_full else vectors[:, : rank + 1]


def _through(channel: Array, basis: Array) -> Array:
    seen = channel @ basis
    seen[..., -1] = 0
    return seen
