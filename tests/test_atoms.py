import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import fpkit as fp
from tests.support import broadcast, gaussian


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


@pytest.mark.parametrize(("antennas", "streams", "surplus"), [(1, 1, 0), (2, 2, 1), (3, 1, 2)])
def test_all_rates_at_once_equal_a_plain_loop(rng, antennas, streams, surplus):
    received, noise = gaussian(rng, 3 * antennas, 3 * streams + surplus), np.array([0.5, 1, 2])
    truth = []
    for k, rows in enumerate(np.split(received, 3)):
        others = np.delete(rows, range(k * streams, (k + 1) * streams), axis=1)
        total, rest = (noise[k] * np.eye(antennas) + Z @ Z.conj().T for Z in (rows, others))
        truth.append(np.linalg.slogdet(total)[1] - np.linalg.slogdet(rest)[1])
    assert fp.rates(received, noise, antennas, streams).value == pytest.approx(truth)
    assert antennas > 1 or fp.sinrs(received, noise).value == pytest.approx(np.expm1(truth))


@pytest.mark.parametrize("antennas", [1, 2])
def test_all_rates_at_once_solve_and_verify_like_single_ones(rng, antennas):
    H = gaussian(rng, 3, antennas, 4)
    single, W = broadcast(H, noise=0.5, streams=antennas)
    received = H.reshape(-1, 4) @ W
    spellings = [fp.rates(received, 0.5, antennas), cp.log1p(fp.sinrs(received[:3], 0.5))]
    for rates in spellings[: 3 - antennas]:
        problem = cp.Problem(cp.Maximize(cp.sum(rates)), single.constraints)
        results = [fp.solve(p, warm_start=False) for p in (problem, single)]
        assert results[0].value == pytest.approx(results[1].value)
        assert fp.verify(problem, samples=5).ok


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3),), "takes a matrix"),
        ((np.ones((3, 4)), 1, 2), "3 rows cannot"),
        ((np.ones((3, 2)),), "needs 3 columns"),
        ((np.ones((3, 3)), np.ones(2)), "each of the 3 users"),
        ((np.ones((3, 3)), -1), "must not be negative"),
        ((np.ones((3, 3)), 1, 0), "antennas must be"),
    ],
)
def test_rates_of_the_wrong_shape_are_refused(arguments, message):
    with pytest.raises(fp.FPError, match=message):
        fp.rates(*arguments)


def test_a_gram_keeps_the_expression_that_it_was_given(rng):
    H, V = rng.standard_normal((4, 20)), cp.Variable((20, 2), value=np.ones((20, 2)))
    other = H.copy()
    expected = (H @ V.value) @ (H @ V.value).T
    fp.gram(other @ V)
    signal = H @ V
    parts, gram = list(signal.args), fp.gram(signal)
    other[:] = 0
    assert all(now is before for now, before in zip(signal.args, parts, strict=True))
    assert np.allclose(gram.value, expected)
