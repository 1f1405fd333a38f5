"""Rebuild CVXPY trees with some nodes replaced. What was shared stays shared."""

from collections.abc import Callable, Iterable, Mapping

import cvxpy as cp

from fpkit.expressions.tree import post_order

Change = Callable[[cp.Expression], cp.Expression]


def rewriting(rule: Callable[[cp.Expression, list[cp.Expression]], cp.Expression]) -> Change:
    """From the leaves up, each node becomes `rule(node, its rewritten arguments)`, once."""
    done, seen = dict[int, cp.Expression](), set[int]()
    originals: list[cp.Expression] = []  # which keep those ids in use

    def rewritten(root: cp.Expression) -> cp.Expression:
        originals.append(root)
        for node in post_order([root], seen):
            done[id(node)] = rule(node, [done[id(argument)] for argument in node.args])
        return done[id(root)]

    return rewritten


def substitution(replace: Callable[[cp.Expression], cp.Expression | None]) -> Change:
    """Puts `replace(node)` in the place of every node for which that is not None."""

    def rule(node: cp.Expression, arguments: list[cp.Expression]) -> cp.Expression:
        new = replace(node)
        return with_arguments(node, arguments) if new is None else new

    return rewriting(rule)


def replacing(images: Mapping[int, cp.Expression]) -> Change:
    """Puts `images[id(node)]` in the place of the nodes that have one."""
    return substitution(lambda node: images.get(id(node)))


def on_sides(change: Change, constraints: Iterable[cp.Constraint]) -> list[cp.Constraint]:
    """The constraints with each side changed. One whose sides stay as they are is itself."""
    return [with_arguments(c, [change(side) for side in c.args]) for c in constraints]


def with_arguments(node: cp.Expression, arguments: list[cp.Expression]) -> cp.Expression:
    """The same atom on other arguments; the node itself if they are its own."""
    if all(new is old for new, old in zip(arguments, node.args, strict=True)):
        return node
    return rebuilt(node, arguments)


def rebuilt(node: cp.Expression, arguments: list[cp.Expression]) -> cp.Expression:
    """`node.copy`, which for two norms forgets `keepdims`, here and in CVXPY's own compiler."""
    copy = node.copy(arguments)
    if type(node) in (cp.norm1, cp.norm_inf) and node.keepdims:
        return cp.reshape(copy, node.shape, order="F")
    return copy
