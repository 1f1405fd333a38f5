"""The sizes of the variables that a problem's own data suggest, in whatever units."""

from typing import cast

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from fpkit.atoms import Rates, Sinrs
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.nodes import sides, sides_of
from fpkit.expressions.tree import post_order
from fpkit.linalg import Array
from fpkit.reading.model import Model
from fpkit.sets.region import Region

_RUNG = 4.0
_DECADES = np.arange(-36.0, 37.0, _RUNG)
_MOST_SUMS = 64
#: In decades: a smaller relative move is no turn.
_LEAST_MOVE = -2

#: For a variable's id, the decades at which its constraints turn, and those at which sums do.
Turns = dict[int, tuple[list[float], list[float]]]


def drawn_sizes(model: Model, region: Region, is_rough: bool = False) -> Array:
    """Those of the coordinates in a random start. Rough ones may be for earlier parameters."""
    known, derived = region.draw(np.random.default_rng(0)), model.memory.derived
    if not (unknown := np.isnan(known)).any():
        return np.abs(known)
    if not is_rough or _natural_sizes not in derived:
        derived[_natural_sizes] = _natural_sizes(model, known)
    return np.where(unknown, cast(Array, derived[_natural_sizes]), np.abs(known))


def _natural_sizes(model: Model, known: Array) -> Array:
    """A size for each coordinate where `known` is NaN.

    The unknown coordinates grow together from nothing. A variable's size is that at which another
    part begins to weigh in a constraint that holds it, or else in a sum.
    """
    layout, turns = model.layout, _turns(model, known)
    sizes = np.ones(layout.size)
    for variable in layout.variables:
        in_constraints, in_sums = turns[variable.id]
        if decades := in_constraints or in_sums:
            sizes[layout.span(variable)] = 10 ** np.median(decades)
    return sizes


def finest_sizes(model: Model) -> Array:
    """For each coordinate, the least size at which anything turns; infinite if nothing does."""
    layout = model.layout
    sizes, turns = np.empty(layout.size), _turns(model, np.full(layout.size, np.nan))
    for variable in layout.variables:
        in_constraints, in_sums = turns[variable.id]
        sizes[layout.span(variable)] = 10 ** min(in_constraints + in_sums, default=np.inf)
    return sizes


def _turns(model: Model, known: Array) -> Turns:
    layout, evaluator = model.layout, Evaluator(model.layout)
    limits = [parts[1] - parts[0] for c in model.constraints if (parts := sides(c))]
    limits += sides_of(c for c in model.constraints if not sides(c))
    roots = [model.objective, *limits]
    kinds = AddExpression, Rates, Sinrs  # the latter add noise to interference
    sums = [node for root in roots for node in evaluator.order(root) if type(node) in kinds]
    nodes = limits + sums[:_MOST_SUMS]
    direction = np.random.default_rng(0).uniform(0.5, 1, layout.size)
    ladder = []
    for decade in _DECADES:
        values = evaluator.at(np.where(np.isnan(known), 10**decade * direction, known))
        ladder.append([values[node] for node in nodes])
    turns: Turns = {variable.id: ([], []) for variable in layout.variables}
    for position, node in enumerate(nodes):
        if (turn := _turn(np.array([rung[position].ravel() for rung in ladder]))) is not None:
            for leaf in post_order([node], set()):
                if isinstance(leaf, cp.Variable):
                    turns[leaf.id][position >= len(limits)].append(turn)
    return turns


def _turn(values: Array) -> float | None:
    """The decade at which the rows leave, by their own size, the power law they began with.

    If they level off on the way, as rates do under interference, the rest may be rounding. They
    then turn half way to that level.
    """
    with np.errstate(all="ignore"):
        levels = np.abs(values).max(axis=1, initial=0)
        usable = (levels > 1e-290) & (levels < np.inf)
        if not (usable[:-1] & usable[1:]).any():
            return None
        first = int((usable[:-1] & usable[1:]).argmax())
        growth = (levels[first + 1] / levels[first]) ** np.arange(len(values) - first)
        relative = values[first:] / (levels[first] * growth[:, None])
        moves = np.log10(np.abs(relative - relative[0]).max(axis=1))
        moves[~(np.abs(np.log10(levels[first] * growth)) < 290)] = -np.inf
        levelled = moves[:-1][(np.abs(np.diff(moves)) < 0.05) & (moves[:-1] > _LEAST_MOVE)]
        if levelled.size and levelled[0] < -0.05 <= np.nanmax(moves):
            moves -= levelled[0] - np.log10(2)
        past = np.flatnonzero(moves >= -0.05)
        if not past.size or past[0] < 2:
            return None
        before, after = max(moves[past[0] - 1], -16.0), moves[past[0]]
        after = after if after < 16 * _RUNG else max(before + _RUNG, 0)  # an exponential
        return float(np.interp(0, [before, after], _DECADES[first + past[0] - 1 :][:2]))
