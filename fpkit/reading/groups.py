"""A model as groups of terms: an objective, the arguments of one minimum in it, and constraints."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom

from fpkit.expressions.nodes import Probe
from fpkit.expressions.rewriting import with_arguments
from fpkit.reading.constraints import difference
from fpkit.reading.model import Model, once_per_model
from fpkit.reading.scalars import Unmatched, sign_of
from fpkit.reading.term_reader import TermReader
from fpkit.reading.terms import Terms

#: The sign that an extremum's weight must have for it to be a minimum that is made large.
_SIGNS = {cp.min: 1, cp.minimum: 1, cp.max: -1, cp.maximum: -1}


class Objective(NamedTuple):
    """What is maximised: a sum of terms, plus the least of some others if there are any."""

    rest: Terms
    minimum: list[Terms]


@once_per_model
def objective_terms(model: Model) -> Objective | None:
    """None if it has another form."""
    if model.terms is not None:
        return Objective(model.terms, [])
    linear, reader = model.linear, _reader(model)
    parts = list(linear.summands(linear.whole(_without_probes(model.objective), model.sense)))
    kinks = [part for part in parts if type(part.node) in _SIGNS]
    if len(kinks) != 1 or kinks[0].node.size > 1 or kinks[0].entries.size > 1:
        return None
    (kink,), first = kinks, np.zeros(1, int)
    if sign_of(kink) != _SIGNS[type(kink.node)]:
        return None
    try:
        entries = (
            kink._replace(node=a, entries=first + k) for a in kink.node.args for k in range(a.size)
        )
        least = [reader.read(entry) for entry in entries]
        return Objective(reader.read(*(part for part in parts if part is not kink)), least)
    except Unmatched:
        return None


def _without_probes(node: cp.Expression) -> cp.Expression:
    """A probe stands above all that was written, so the search ends at the terms' own atoms."""
    if type(node) is Probe:
        return _without_probes(node.args[0])
    if type(node) not in _SIGNS and not isinstance(node, AffAtom):
        return node
    return with_arguments(node, [*map(_without_probes, node.args)])


def slack_terms(model: Model, position: int) -> list[Terms] | None:
    """For each entry of an inequality, the terms that must be nonnegative, if it has that form."""
    if position not in (known := _slacks(model)):
        known[position] = _entries(_reader(model), model.constraints[position])
    return known[position]


@once_per_model
def _slacks(model: Model) -> dict[int, list[Terms] | None]:
    return {}


@once_per_model
def _reader(model: Model) -> TermReader:
    return TermReader(model.linear)


def _entries(reader: TermReader, constraint: cp.Constraint) -> list[Terms] | None:
    linear = reader.linear
    try:
        sums, size, equality = difference(linear, constraint)
        if equality:
            return None
        rows = [
            reader.read(
                *(
                    linear.whole(side.node, -side.sign)._replace(
                        entries=side.entries[[k]], owners=side.owners[:1]
                    )
                    for side in sums
                )
            )
            for k in range(size)
        ]
    except Unmatched:
        return None
    return None if any(row.power for row in rows) else rows
