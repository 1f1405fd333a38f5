"""Recognise scalar ratios and sums of squares, one entry at a time."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression

from fpkit.atoms import Gram, matrix_shape
from fpkit.expressions.data import Recipe
from fpkit.expressions.jacobians import numbered, reduced_entries
from fpkit.expressions.linear import Linear, Summand
from fpkit.expressions.nodes import is_power
from fpkit.expressions.tree import Tree
from fpkit.linalg import Array
from fpkit.reading.affine import Affine
from fpkit.reading.terms import Part

#: A constant matrix and the grams that are added to it.
Denominator = tuple[Recipe, tuple[Part, ...]]


class Unmatched(Exception):
    """The expression is not of the form that a reader was looking for."""


def as_ratio(tree: Tree, node: cp.Expression) -> tuple[cp.Expression, cp.Expression] | None:
    """(numerator, denominator) of an elementwise ratio whose denominator is not constant."""
    if type(node) is DivExpression and not tree.is_constant(node.args[1]):
        return node.args[0], node.args[1]
    if type(node) is cp.quad_over_lin and not tree.is_constant(node.args[1]):
        return cp.sum_squares(node.args[0], axis=node.axis, keepdims=node.keepdims), node.args[1]
    if is_power(node, -1):
        return cp.Constant(np.ones(node.shape)), node.args[0]
    return None


def squared_entries(tree: Tree, node: cp.Expression) -> tuple[cp.Expression, Array] | None:
    """(z, entries) such that entry k of the node is Σ |z[entries[k]]|², for an affine z.

    For `quad_over_lin` that is before the division by its constant.
    """
    if is_power(node, 2):
        base = node.args[0].args[0] if type(node.args[0]) is cp.abs else node.args[0]
        found = base, numbered((node.size, 1))
    elif type(node) is cp.quad_over_lin and tree.is_constant(node.args[1]):
        found = node.args[0], reduced_entries(node)
    elif type(node) is Gram and node.size == 1:
        found = node.args[0], numbered((1, node.args[0].size))
    else:
        return None
    return found if tree.is_affine(found[0]) else None


def divided_weight(linear: Linear, summand: Summand) -> Recipe:
    """A square's weight, with the constant divisor of `quad_over_lin` taken in."""
    data, node = linear.data, summand.node
    if type(node) is not cp.quad_over_lin:
        return summand.weight
    return data.apply(np.divide, summand.weight, data.take(data.of(node.args[1]), 0))


def sign_of(summand: Summand) -> int:
    """+1 or -1 if all weights have that sign, or are presumed to; 0 if they are mixed."""
    if summand.weight.varies:
        return summand.sign
    weights = summand.weight.value.real
    return 1 if weights.min() >= 0 else -1 if weights.max() <= 0 else 0


class ScalarReader:
    def __init__(self, linear: Linear) -> None:
        self.linear, self.tree, self.data = linear, linear.tree, linear.data

    def separate(self, node: cp.Expression, entries: Array) -> tuple[Recipe, list[Summand]]:
        """Entries of a sum as a constant vector and the summands that hold variables."""
        constants, moving = [self.data.apply(np.zeros, entries.size)], []
        for summand in self._summands(self.linear.part(node, entries)):
            if self.tree.is_constant(summand.node):
                constants.append(self.linear.constant_part(summand, entries.size))
            else:
                moving.append(summand)
        return self.data.total(constants), moving

    def sum_of_squares(self, node: cp.Expression, entry: int, signed: bool) -> Denominator:
        """One entry as a 1×1 constant plus grams of rows, subtracted too if `signed`."""
        constant, moving = self.separate(node, np.array([entry if node.size > 1 else 0]))
        parts = []
        for summand in moving:
            for sign, weight, row in self.energies(summand, as_rows=True):
                if sign < 0 and not signed:
                    raise Unmatched
                parts.append(Part(self.data.apply(np.multiply, weight, sign), row))
        return self.data.apply(np.reshape, constant, (1, 1)), tuple(parts)

    def energies(
        self, summand: Summand, as_rows: bool = False
    ) -> Iterator[tuple[int, Recipe, Affine]]:
        """A weighted sum of squares as triples (sign, weight, Z) for sign · weight · ‖Z‖²."""
        node, data = summand.node, self.data
        squared = squared_entries(self.tree, node)
        if squared is None:
            raise Unmatched
        base, weight = squared[0], divided_weight(self.linear, summand)
        groups: list[Array] = list(np.arange(summand.entries.size)[:, None])
        if not weight.varies:
            values = np.broadcast_to(weight.value, summand.entries.shape)
            groups = [np.flatnonzero(values == value) for value in np.unique(values)]
        for group in groups:
            share = data.take(weight, int(group[0]))
            sign = sign_of(summand._replace(weight=share))
            entries = np.sort(squared[1][summand.entries[group]], axis=None)
            whole = base.ndim <= 2 and np.array_equal(entries, np.arange(base.size))
            if whole and not as_rows:
                matrix = Affine(self.linear, base)
            else:  # row by row, so that entries which share a channel are adjacent
                order = np.argsort(entries % matrix_shape(base)[0], kind="stable")
                matrix = Affine(self.linear, base, entries[None, order])
            yield sign, data.apply(np.multiply, share, sign), matrix

    def _summands(self, root: Summand) -> Iterator[Summand]:
        """As `Linear.summands`, but a constant added to an affine part is found too."""
        for summand in self.linear.summands(root):
            node = summand.node
            if type(node) is AddExpression and all(
                argument.shape == node.shape for argument in node.args
            ):
                yield from (summand._replace(node=argument) for argument in node.args)
            else:
                yield summand
