"""Fill the terms of a reading with the parameters' present values."""

import numpy as np
import scipy.sparse as sparse

from fpkit.errors import DataError
from fpkit.linalg import Array
from fpkit.model.linear import Linear, scatter
from fpkit.model.reading import Reading
from fpkit.model.sets.balls import Balls
from fpkit.model.stacking import stack
from fpkit.model.terms import Terms
from fpkit.transforms.matrix import MatrixObjective
from fpkit.transforms.power import PowerObjective, read_banks


def matrix_objective(linear: Linear, groups: list[Terms]) -> MatrixObjective:
    """The first group is the objective, and the others are constraints."""
    network = stack(linear.layout, [terms.matrix for terms in groups])
    constants, slopes = np.array([terms.constant for terms in groups]), None
    if any(terms.affine for terms in groups):
        rows = np.array([_affine_row(linear, terms) for terms in groups])
        constants, slopes = constants + rows[:, -1], rows[:, :-1]
    if not np.isfinite(constants).all():
        raise DataError("A constant term is NaN or infinite. Look for a division by zero.")
    return MatrixObjective(network, constants, slopes)


def closed_form_objective(reading: Reading) -> MatrixObjective | PowerObjective | None:
    """The objective with closed-form transforms, or None if it has no such form."""
    terms = reading.terms
    if terms is None or (terms.power and terms.matrix):
        return None
    if terms.power:
        return _power_objective(reading, terms)
    if reading.tree.parameters or MatrixObjective not in reading.derived:
        reading.derived[MatrixObjective] = matrix_objective(reading.linear, [terms])
    return reading.derived[MatrixObjective]


def _power_objective(reading: Reading, terms: Terms) -> PowerObjective | None:
    region = reading.region
    if region.bounds()[0].min() < 0 or any(isinstance(part, Balls) for part in region.sets):
        return None
    row = _affine_row(reading.linear, terms)
    banks = read_banks(reading.linear, terms.power) if row[:-1].max() <= 0 else None
    return None if banks is None else PowerObjective(banks, terms.constant + row[-1], -row[:-1])


def _affine_row(linear: Linear, terms: Terms) -> Array:
    """r such that the affine summands add up to r · [point, 1]."""
    row = np.zeros(linear.layout.size + 1)
    for summand in terms.affine:
        weights = scatter(summand.weight.value, summand.entries, summand.node.size)
        row += (sparse.csr_array(linear.matrix(summand.node).value).T @ weights).real
    return row
