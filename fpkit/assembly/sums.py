"""Fill the terms of a model with the parameters' present values."""

import numpy as np
import scipy.sparse as sparse

from fpkit.assembly.power_links import power_stage
from fpkit.assembly.stacking import stack_terms
from fpkit.errors import DataError
from fpkit.expressions.linear import Linear, scatter
from fpkit.linalg import Array
from fpkit.program.sums.matrix import MatrixObjective
from fpkit.program.sums.power import PowerSum
from fpkit.reading.model import Model, once_per_model
from fpkit.reading.terms import Terms
from fpkit.steps.separable import SeparableStep


def matrix_objective(linear: Linear, groups: list[Terms]) -> MatrixObjective:
    """The first group is the objective, and the others are constraints."""
    stack = stack_terms(linear.layout, [terms.matrix for terms in groups])
    constants, slopes = np.array([terms.constant for terms in groups]), None
    if any(terms.affine for terms in groups):
        rows = np.array([_affine_row(linear, terms) for terms in groups])
        constants, slopes = constants + rows[:, -1], rows[:, :-1]
    if not np.isfinite(constants).all():
        raise DataError("A constant term is NaN or infinite. Look for a division by zero.")
    return MatrixObjective(stack, constants, slopes)


def matrix_sum(model: Model) -> MatrixObjective | None:
    """The objective, if it is a weighted sum of matrix terms."""
    return _matrix_sum(model) if model.tree.parameters else _constant_matrix_sum(model)


def _matrix_sum(model: Model) -> MatrixObjective | None:
    terms = model.terms
    return None if terms is None or terms.power else matrix_objective(model.linear, [terms])


_constant_matrix_sum = once_per_model(_matrix_sum)


def power_sum(model: Model) -> PowerSum | None:
    """The objective, if it is that of power control."""
    terms, region = model.terms, model.region
    if terms is None or terms.matrix or not terms.power:
        return None
    if region.bounds()[0].min() < 0 or not all(map(SeparableStep.fits, region.sets)):
        return None
    row = _affine_row(model.linear, terms)
    if row[:-1].max() > 0:
        return None
    return power_stage(model.linear, terms.power, terms.constant + row[-1], -row[:-1])


def _affine_row(linear: Linear, terms: Terms) -> Array:
    """r such that the affine summands add up to r · [point, 1]."""
    row = np.zeros(linear.layout.size + 1)
    for summand in terms.affine:
        weights = scatter(summand.weight.value, summand.entries, summand.node.size)
        row += (sparse.csr_array(linear.matrix(summand.node).value).T @ weights).real
    return row
