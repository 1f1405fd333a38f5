"""What a choice promises before it is solved for: the Lagrangian, while the rest stays as it is."""

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit import tuning
from fpkit.assembly.compiler import Unsupported
from fpkit.assembly.programs import compiled
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.nodes import sides, zero_in
from fpkit.linalg import Array
from fpkit.program.evaluation import Evaluation
from fpkit.reading.model import Model, model_of

#: A price below this share of the penalty counts as none.
_NO_PRICE = 1e-6


class _Priced(NamedTuple):
    sides: tuple[cp.Expression, cp.Expression]
    price: cp.Parameter
    penalty: cp.Parameter


class Promise:
    """objective − Σ price · miss − Σ penalty · max(miss, 0), over the constraints at `positions`.

    An entry that has no price has a penalty: the objective's size over that of its constraint.
    Otherwise a switch x with p ≤ P x would seem free to turn off while p is below its cap.
    """

    def __init__(self, model: Model, positions: list[int]) -> None:
        self.stated, self.terms = model.stated, dict[int, _Priced]()
        self.weight = cp.Parameter()  # of the objective
        parts = [self.weight * model.written]
        for position, found in enumerate(map(sides, self.stated.constraints)):
            if found and position in positions and (miss := found[0] - found[1]).is_real():
                price, penalty = cp.Parameter(miss.shape), cp.Parameter(miss.shape, nonneg=True)
                excess = cp.abs(miss) if found[2] else cp.pos(miss)
                parts.append(-cp.sum(cp.multiply(price, miss) + cp.multiply(penalty, excess)))
                self.terms[position] = _Priced(found[:2], price, penalty)
        self.lagrangian = model_of(sum(parts, zero_in(model.layout.variables)), 1, [])

    def of(self, points: Array, centre: Array, duals: dict[Hashable, Array | None] | None) -> Array:
        """At points that differ from the `centre` in their choices. −∞ outside the domain.

        With None for the dual values it is the penalty alone.
        """
        self.weight.save_value(np.array(0.0 if duals is None else self.stated.sense, float))
        here = Evaluator(self.stated.layout).at(centre)
        worth = np.nan_to_num(abs(here.number(self.stated.objective)), posinf=0) or 1.0
        for position, (both_sides, price, penalty) in self.terms.items():
            sizes = (np.abs(here[side]).sum() for side in both_sides)
            size = min((size for size in sizes if size > 0), default=1.0)
            known = (duals or {}).get(position)
            dual = np.zeros(price.shape) + (0 if known is None else np.real(known))
            price.save_value(dual)
            penalty.save_value(worth / size * (np.abs(dual) <= _NO_PRICE * worth / size))
        return np.fmax(self._values(points), -np.inf)

    def _values(self, points: Array) -> Array:
        (model := self.lagrangian).tree.data.refresh()
        with suppress(Unsupported):
            instance = compiled(model).instance()
            count = 1 + len(points) * instance.program.footprint // tuning.BATCH_NUMBERS
            chunks = np.array_split(points, min(count, len(points)))
            return np.hstack([Evaluation(instance, chunk).outputs[:, 0] for chunk in chunks])
        evaluator = Evaluator(model.layout)
        return np.array([evaluator.at(point).number(model.objective) for point in points])
