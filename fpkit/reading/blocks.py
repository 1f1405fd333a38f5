"""Split the variables into blocks, so that every product is affine in each block by itself."""

import cvxpy as cp

from fpkit.expressions.tree import Tree, post_order
from fpkit.reading.model import Model, once_per_model


@once_per_model
def blocks_of(model: Model) -> list[list[cp.Variable]]:
    """As few blocks as a greedy choice finds; one, if no variables are multiplied together."""
    rivals = _multiplied(model.tree, model.expressions)
    blocks: list[list[cp.Variable]] = []
    for variable in model.layout.variables:
        clashes = rivals.get(variable.id, set())
        home = next((b for b in blocks if not any(other.id in clashes for other in b)), None)
        if home is None:
            blocks.append([variable])
        else:
            home.append(variable)
    return blocks


def _multiplied(tree: Tree, roots: list[cp.Expression]) -> dict[int, set[int]]:
    """For each variable's id, those that multiply it in a product of affine parts."""
    rivals: dict[int, set[int]] = {}
    for node in post_order(roots, set()):
        if not tree.is_affine(node) and tree.is_product(node) and tree.factors(node):
            left, right = (tree.factors(side) or frozenset() for side in node.args)
            for own, others in ((left, right), (right, left)):
                for variable in own:
                    rivals.setdefault(variable, set()).update(others)
    return rivals
