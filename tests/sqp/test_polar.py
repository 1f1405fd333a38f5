import numpy as np
import pytest

from fpkit.sqp.polar import Polar

ALL = slice(None)


def chart(rng):
    """Two members, each with a real coordinate and three complex entries, of which one is zero."""
    points = rng.standard_normal((2, 7))
    points[:, 3:5] = 0
    return points, Polar(points, np.array([1, 3, 5]), np.ones((2, 1)))


@np.errstate(all="ignore")
def test_a_move_of_many_turns_is_found_again(rng):
    points, polar = chart(rng)
    entries, moves = points[:, 1:].copy().view(complex), rng.standard_normal((2, 7))
    moves[:, [1, 2, 5, 6]] = (entries[:, ::2] * (0.3 + 40j)).view(float)
    there = polar.moved(points + moves, moves, ALL)
    assert there[:, 1:].copy().view(complex)[:, ::2] == pytest.approx(
        1.3 * np.exp(40j) * entries[:, ::2]
    )
    assert polar.move_to(there - points, 1.01 * moves) == pytest.approx(moves)


@np.errstate(all="ignore")
def test_gradients_are_those_of_finite_differences(rng):
    (points, polar), slope, moves = (
        chart(rng),
        rng.standard_normal((2, 7)),
        rng.uniform(0, 0.1, (2, 7)),
    )

    def moved(step):
        return polar.moved(points + moves + step, moves + step, ALL)

    changes = [np.vecdot(slope, moved(step) - moved(-step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    assert polar.pulled_back(slope, moved(0), ALL) == pytest.approx(np.transpose(changes), abs=1e-7)
