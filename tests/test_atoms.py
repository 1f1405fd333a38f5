import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import fpkit as fp
from tests.support import gaussian


def test_values_match_numpy(rng):
    A, Z = gaussian(rng, 3, 2), gaussian(rng, 3, 4)
    B = np.eye(3) + Z @ Z.conj().T
    M = A.conj().T @ np.linalg.inv(B) @ A
    X = cp.Variable((3, 2), complex=True, value=A)
    assert fp.gram(X).value == pytest.approx(A @ A.conj().T)
    assert fp.ratio(X, B).value == pytest.approx(M)
    assert fp.rate(X, B).value == pytest.approx(np.log(np.linalg.det(np.eye(2) + M).real))


def test_a_vector_is_a_column():
    x = cp.Variable(2, value=[1.0, 2.0])
    assert fp.gram(x).value.tolist() == [[1, 2], [2, 4]]
    assert fp.ratio(x, scipy.sparse.eye_array(2)).value.tolist() == [[5]]


def test_nested_lists_are_rows():
    assert fp.gram([[1, 2], [0, 0]]).value.tolist() == [[5, 0], [0, 0]]


def test_the_atoms_are_neither_convex_nor_concave():
    x = cp.Variable(2)
    with pytest.raises(cp.DCPError):
        cp.Problem(cp.Maximize(fp.rate(x, np.eye(2)))).solve()


@pytest.mark.parametrize("shapes", [((3, 2), (2, 2)), ((3,), (3, 2)), ((2, 2, 2), (2, 2))])
def test_clashing_shapes_are_refused(shapes):
    with pytest.raises(fp.ShapeError, match="shape"):
        fp.ratio(*map(cp.Variable, shapes))
