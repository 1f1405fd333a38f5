"""The variables in which a problem has bounds: the user's, their square roots, or its inner maps.

A term of z = g(x) has its usual bound in z. That is a true bound in x, but not a concave one.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit.atoms import Gram, HermitianAtom, Rates, Ratio
from fpkit.bounds.general import general_form
from fpkit.errors import FormError
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.describe import describe
from fpkit.expressions.layout import Layout
from fpkit.expressions.nodes import reshaped
from fpkit.expressions.rewriting import Change, on_sides, replacing, with_arguments
from fpkit.expressions.tree import post_order
from fpkit.linalg import Array
from fpkit.reading.blocks import blocks_of
from fpkit.reading.held import held
from fpkit.reading.model import Model, in_roots, model_of
from fpkit.reductions.base import Root

#: The most entries in the Jacobian of one signal.
_MOST_SLOPES = 200_000


class View(NamedTuple):
    """A model of the problem, with the point in its variables."""

    model: Model
    point: Array
    roots: tuple[Root, ...] = ()
    #: Variables that stand for the smooth inner maps.
    maps: tuple[tuple[cp.Variable, cp.Expression], ...] = ()
    is_tangent: bool = False  # whether those maps were linearised instead

    @property
    def remark(self) -> str:
        """What sets it apart from the user's problem."""
        parts = [root.wording for root in self.roots]
        parts += [f"{z.name()} = {describe(node, 3)}" for z, node in self.maps[:3]]
        found = f"The bounds are those in {', '.join(parts)}{', …' * (len(self.maps) > 3)}."
        found += " They hold in the variables behind z too, but are not concave there." * bool(
            self.maps
        )
        return found if parts else ""

    def written_back(self, expression: cp.Expression) -> cp.Expression:
        """In the user's variables."""
        images = {id(z): node for z, node in self.maps}
        expression = replacing(images)(expression)
        for root in self.roots:
            if root.inverse is None and any(v is root.variable for v in expression.variables()):
                raise FormError(
                    f"This problem has a bound only in the factor of {root.wording}. To get that "
                    "bound, make the factor your variable. solve and verify need no such change."
                )
            images[id(root.variable)] = root.inverse
        return replacing(images)(expression)

    def blocks(self) -> list[list[cp.Variable]]:
        """In the user's variables. Those behind the maps come last, as one."""
        users = {root.variable.id: root.square for root in self.roots}
        behind = {v.id: v for _, node in self.maps for v in node.variables()}
        others = behind.keys() | {z.id for z, _ in self.maps}
        found = [[v for v in block if v.id not in others] for block in blocks_of(self.model)]
        found.append(list(behind.values()))
        return [[users.get(v.id, v) for v in block] for block in found if block]


def view_of(model: Model, point: Array, wants_roots: bool = False) -> View:
    """The first that has bounds, if only block by block. Raises a `FormError` if none has."""
    refusals = []
    for view in islice(_views_for_bounds(model, point), wants_roots, None):
        try:
            for _, own, _ in by_block(view.model, view.point):
                if not own.is_plain_sum:
                    general_form(own)
        except FormError as refusal:
            refusals.append(refusal)
        else:
            return view
    raise refusals[0]


def stationary_view(model: Model, point: Array) -> View:
    """One that has a conic step if any has, and is stationary at the point if the model is.

    Tangents come first, since the bounds on an inner map's entries make a large and stiff problem.
    """
    for view in _views(model, point):
        for own in _linearised(view), view:
            with suppress(FormError):
                general_form(own.model)
                return own
    return View(model, point)


def _views(model: Model, point: Array) -> Iterator[View]:
    """As it is, and in the roots of its covariances and powers if it has any."""
    yield View(model, point)
    if (rooted := in_roots(model)) is not model:
        own = model_of(rooted.objective, rooted.sense, list(rooted.constraints))
        point = _moved(rooted.restrict(point), rooted.layout, own.layout)
        yield View(own, point, rooted.roots)


def _views_for_bounds(model: Model, point: Array) -> Iterator[View]:
    for view in _views(model, point):
        yield view
    yield _lifted(view)


def _lifted(view: View) -> View:
    """With a variable for each inner map, so that all signals are affine in each variable."""
    tree, maps = view.model.tree, list[tuple[cp.Variable, cp.Expression]]()

    def lifted(node: cp.Expression) -> cp.Expression:
        if tree.factors(node) is not None:
            return node
        if tree.is_linear_atom(node) or tree.is_product(node):
            inner = with_arguments(node, [*map(once, node.args)])
            if tree.factors(inner) is not None:
                return inner
        maps.append((cp.Variable(node.shape, f"z{len(maps) + 1}", complex=node.is_complex()), node))
        return maps[-1][0]

    once = _remembered(lifted)
    own, values = _with_signals(view.model, once), Evaluator(view.model.layout).at(view.point)
    point = _moved(view.point, view.model.layout, own.layout)
    used = tuple((z, node) for z, node in maps if z in own.layout)
    for z, node in used:
        own.layout.value(z, point)[...] = values[node]
    return View(own, point, view.roots, used)


def _linearised(view: View) -> View:
    """With each signal replaced by its tangent at the point."""
    layout, here = view.model.layout, Evaluator(view.model.layout).at(view.point)

    replaced = []

    def tangent(node: cp.Expression) -> cp.Expression:
        if node.size * layout.size > _MOST_SLOPES:
            return node
        replaced.append(node)
        seeds = np.eye(node.size).reshape(-1, *node.shape[::-1])
        units = (1, 1j)[: 1 + node.is_complex()]
        slopes = np.array(
            [sum(u * here.gradient(node, u * seed.T) for u in units) for seed in seeds]
        )
        offset = here[node].ravel(order="F") - slopes @ view.point
        return reshaped(slopes @ layout.expression() + offset, node.shape)

    model = _with_signals(view.model, _remembered(tangent))
    return view._replace(model=model, is_tangent=True) if replaced else view


def _with_signals(model: Model, replace: Change) -> Model:
    """Replace each numerator, each factor of a gram and each complex part that is not affine."""

    def changed(node: cp.Expression) -> cp.Expression:
        if model.tree.is_affine(node):
            return node
        if node.is_complex() and not any(
            isinstance(x, HermitianAtom) for x in post_order([node], set())
        ):
            return replace(node)
        has_signal = isinstance(node, Gram | Ratio | Rates | cp.MatrixFrac)
        is_signal = has_signal and not model.tree.is_affine(node.args[0])
        first, *rest = node.args
        return with_arguments(node, [(replace if is_signal else once)(first), *map(once, rest)])

    once, written = _remembered(changed), model.constraints[: len(model.stated.constraints)]
    return model_of(once(model.objective), model.sense, on_sides(once, written))


def _remembered(change: Change) -> Change:
    """By identity, so that what was shared stays shared."""
    done: dict[int, cp.Expression] = {}
    return lambda node: (
        done[id(node)] if id(node) in done else done.setdefault(id(node), change(node))
    )


def by_block(
    model: Model, point: Array, blocks: list[list[cp.Variable]] | None = None
) -> Iterator[tuple[str, Model, Array]]:
    """Each block's model and its part of the point, with a label to go before a check's name."""
    blocks = blocks or blocks_of(model)
    for block in blocks:
        own, names = held(model, block, point), [variable.name() for variable in block]
        names = names if len(names) <= 8 else [*names[:2], "…", names[-1]]
        yield (
            f"in {', '.join(names)}: " * (len(blocks) > 1),
            own,
            _moved(point, model.layout, own.layout),
        )


def _moved(point: Array, old: Layout, new: Layout) -> Array:
    """The point in another layout, with NaN for the variables that are new."""
    parts = (
        point[old.span(v)] if v in old else np.full(v.size * new.width(v), np.nan)
        for v in new.variables
    )
    return np.concatenate(list(parts))
