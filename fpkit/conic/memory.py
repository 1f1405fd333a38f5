"""Estimate the memory of a conic program, and refuse it before that is allocated.

A conic solver that runs out of memory aborts the process, so this cannot be left to `except`.
"""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import cvxpy as cp
import numpy as np
import psutil
import scipy.sparse as sparse
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression

from fpkit.cvxpy_private import CONVOLUTIONS
from fpkit.errors import LimitError
from fpkit.expressions.jacobians import is_selection
from fpkit.expressions.tree import post_order
from fpkit.linalg import Array

#: Measured peaks of CVXPY and Clarabel together, for a nonzero of the program's matrix, and for an
#: entry of the dense block that an interior-point method keeps for a semidefinite cone.
BYTES_PER_NONZERO = 400
BYTES_PER_CONE_ENTRY = 64
#: Less than this is never refused, which spares small programs the look at the system.
_TRIFLE = 2**25


def nonzeros(roots: Iterable[cp.Expression], columns: float = np.inf) -> float:
    """About how many numbers these expressions take, written out over at most `columns` unknowns.

    A node's width is the mean number of unknowns on which one of its entries depends. An atom that
    is not affine becomes a new unknown, and its arguments become rows of the program.
    """
    roots, widths, curved = list(roots), dict[int, float](), set[int]()
    rows, largest = {id(root): root for root in roots}, 0.0
    for node in post_order(roots, set()):
        if not isinstance(node, cp.Expression):  # the inside of partial_optimize
            return 0.0
        parts = [widths[id(argument)] for argument in node.args]
        if not any(parts):
            width = float(isinstance(node, cp.Variable)) * (1 + node.is_complex())
        elif not isinstance(node, AffAtom):
            width = 1.0
            curved.add(id(node))
            rows.update((id(argument), argument) for argument in node.args)
        elif any(id(argument) in curved for argument in node.args):
            width = _width(node, parts)
            curved.add(id(node))
        else:
            width = min(_width(node, parts), columns)
        widths[id(node)], largest = width, max(largest, width * node.size)
    kept = sum((1 + widths[key]) * row.size * (1 + row.is_complex()) for key, row in rows.items())
    return kept + largest / 4  # a product on the way is held only once


def _width(node: cp.Expression, parts: list[float]) -> float:
    if type(node) is AddExpression:
        return sum(parts)
    sizes = [argument.size for argument in node.args]
    if is_selection(node):
        return float(np.dot(parts, sizes)) / max(sum(sizes), 1)
    moving = int(np.argmax(parts))
    if type(node) is MulExpression and node.args[0].ndim:
        return parts[moving] * node.args[0].shape[-1] * _density(node.args[1 - moving])
    if isinstance(node, CONVOLUTIONS):
        return parts[moving] * min(sizes)
    return parts[moving] * max(1, sizes[moving] / max(node.size, 1))


def _density(factor: cp.Expression) -> float:
    while is_selection(factor) and len(factor.args) == 1:
        factor = factor.args[0]
    if type(factor) is not cp.Constant or not factor.size:
        return 1.0
    value = factor.value
    return (value.nnz if sparse.issparse(value) else np.count_nonzero(value)) / factor.size


def check_expressions(roots: Iterable[cp.Expression], columns: float = np.inf) -> float:
    """Their `nonzeros`, or a `LimitError`."""
    count = nonzeros(roots, columns)
    require_memory(
        BYTES_PER_NONZERO * count,
        f"A conic program of about {count:.2g} coefficients",
        "Make the model smaller, or leave out what needs a conic solver.",
    )
    return count


def check_cones(patterns: list[Array]) -> None:
    """Refuse semidefinite cones, given as the entries that may be nonzero, that are too large."""

    def need(orders: Iterable[int]) -> float:
        return BYTES_PER_CONE_ENTRY * sum((n * (n + 1) / 2) ** 2 for n in orders)

    if need(map(len, patterns)) > _TRIFLE:
        orders = [order for pattern in patterns for order in _cliques(pattern)]
        require_memory(
            need(orders),
            f"A conic program with semidefinite cones of orders up to {max(orders)}",
            "Use solver='SCS', which needs far less, or make the matrices smaller.",
        )


def _cliques(pattern: Array) -> list[int]:
    """The orders of the cones into which a sparse one splits, by minimum-degree elimination."""
    graph = pattern | pattern.T | np.eye(len(pattern), dtype=bool)
    degrees, orders = graph.sum(axis=1), []
    while degrees.any():
        clique = np.flatnonzero(graph[np.where(degrees > 0, degrees, np.inf).argmin()])
        graph[np.ix_(clique, clique)] = True
        inner = clique[graph[clique].sum(axis=1) == clique.size]
        graph[inner], graph[:, inner] = False, False
        degrees[clique] = graph[clique].sum(axis=1)
        orders.append(clique.size)
    return orders


def require_memory(needed: float, subject: str, advice: str) -> None:
    """Raises a `LimitError` unless so many bytes are free."""
    if needed > _TRIFLE and needed > (free := free_memory()):
        raise LimitError(
            f"{subject} would need about {needed / 1e9:.2g} GB, and only {free / 1e9:.2g} GB of "
            f"memory are free. {advice}"
        )


def free_memory() -> float:
    """The bytes that the machine, the process's limits and its container still allow."""
    process = psutil.Process()
    used, room = process.memory_info(), [psutil.virtual_memory().available]
    if hasattr(process, "rlimit"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    with suppress(OSError, ValueError):
        room.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    return max(min(room), 0)
