"""Problems to test on, and answers that owe nothing to fpkit."""

from contextlib import contextmanager
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import fpkit as fp
from fpkit.solver.loop import Climb

ROOT = Path(__file__).parent.parent
ALGORITHMS = ["auto", "conventional", "nonhomogeneous", "fast"]


def case(name):
    """A file of known answers, which is kept outside the repository."""
    path = ROOT.parent / "shared" / "cases" / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def jittered(values, seed):
    """Changed in the last digits, as another processor's rounding would."""
    return values * (1 + 1e-15 * np.random.default_rng(seed).standard_normal(np.shape(values)))


@contextmanager
def ascending():
    """Fails if a step loses, by the iterates' own values and not by the history.

    Continuation climbs another objective, and a step under constraints may trade value for
    feasibility. Those must not lose the best feasible iterate. Gives the iterates of each step.
    """
    steps, run_phase = [], Climb._run_phase

    def watched(climb, phase, members):
        step = phase.step

        def recorded(moving, kept):
            name, before = phase.name, phase.iterates
            step(moving, kept)
            steps.append(after := phase.iterates)
            if phase.ascends and name != "continuation":
                old = before.values if kept is None else before.values[kept]
                rounding = 1e-6 if before.is_single or after.is_single else 1e-13
                assert not (after.values < old - rounding * np.abs(old)).any(), name

        phase.step, first = recorded, len(steps)
        waiting = run_phase(climb, phase, members)
        for seen in steps[first:]:
            values = seen.values[(seen.violations == 0) & ~np.isnan(seen.values)]
            rounding = (1e-6 if seen.is_single else 1e-13) * np.abs(values)
            assert (values - rounding <= climb.runs.values.max()).all()
        return waiting

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Climb, "_run_phase", watched)
        yield steps


def user_rates(H, W, noise, streams):
    rates = []
    for k, channel in enumerate(H):
        signal = channel @ W[:, k * streams : (k + 1) * streams]
        received = noise * np.eye(channel.shape[0]) + fp.gram(channel @ W)
        rates.append(fp.rate(signal, received - fp.gram(signal)))
    return rates


def broadcast(H, noise=0.1, power=1.0, streams=1, extra=lambda W: []):
    """The sum rate of one station, and its variable."""
    W = cp.Variable((H[0].shape[1], len(H) * streams), complex=True, name="W")
    objective = cp.Maximize(sum(user_rates(H, W, noise, streams)))
    return cp.Problem(objective, [cp.sum_squares(W) <= power, *extra(W)]), W


def sinrs(h, W, noise):
    """Single-antenna users, written with scalars."""
    gains = [[cp.square(cp.abs(row @ W[:, j])) for j in range(len(h))] for row in h]
    return [row[k] / (sum(row[:k] + row[k + 1 :]) + noise) for k, row in enumerate(gains)]


def power_control(G, noise, p):
    own = np.diag(G)
    return cp.log(1 + cp.multiply(own, p) / ((G - np.diag(own)) @ p + noise))


def water_filling(H, noise, power):
    gains = np.linalg.svd(H, compute_uv=False) ** 2 / noise
    gains = gains[gains > 1e-20 * gains.max()]
    for active in range(gains.size, 0, -1):
        level = (power + np.sum(1 / gains[:active])) / active
        if level * gains[active - 1] > 1:
            return np.log(level * gains[:active]).sum()
    return 0.0


def sum_rate(H, V, noise):
    total = 0.0
    for k, channel in enumerate(H):
        B = noise * np.eye(len(channel), dtype=complex)
        for j, other in enumerate(V):
            B += (j != k) * channel @ other @ other.conj().T @ channel.conj().T
        A = channel @ V[k]
        total += np.linalg.slogdet(np.eye(A.shape[1]) + A.conj().T @ np.linalg.solve(B, A))[1]
    return total


def wmmse(H, V, noise, power, iterations):
    """The sum rates of WMMSE from the beamformers V, in plain loops."""
    history = [sum_rate(H, V, noise)]
    for _ in range(iterations):
        curvature, targets = 0, []
        for channel, own in zip(H, V, strict=True):
            total = noise * np.eye(len(channel))
            total = total + sum(channel @ v @ v.conj().T @ channel.conj().T for v in V)
            receiver = np.linalg.solve(total, channel @ own)
            weight = np.linalg.inv(np.eye(own.shape[1]) - receiver.conj().T @ channel @ own)
            back = channel.conj().T @ receiver
            curvature = curvature + back @ weight @ back.conj().T
            targets.append(back @ weight)

        def beams(eta, curvature=curvature, targets=targets):
            return [np.linalg.solve(curvature + eta * np.eye(len(curvature)), t) for t in targets]

        def excess(eta, beams=beams):
            return np.linalg.norm(np.hstack(beams(eta))) ** 2 - power

        V = beams(brentq(excess, 1e-9, 1e6, xtol=1e-15) if excess(1e-9) > 0 else 0.0)
        history.append(sum_rate(H, V, noise))
    return np.array(history)


def max_min_sinr(h, noise, constraints):
    """By bisection on a cone program."""
    W = cp.Variable(h.T.shape, complex=True)
    root, slack = cp.Parameter(nonneg=True), cp.Variable()
    cones = []
    for k, row in enumerate(h):
        others = cp.hstack([*(row @ W[:, j] for j in range(len(h)) if j != k), noise**0.5])
        cones.append(root * cp.norm(others) + slack <= cp.real(row @ W[:, k]))
    problem, low, high = cp.Problem(cp.Maximize(slack), cones + constraints(W)), 0.0, 1e3
    for _ in range(30):
        root.value = np.sqrt(middle := (low + high) / 2)
        low, high = (middle, high) if problem.solve(cp.CLARABEL) >= 0 else (low, middle)
    return low
