"""Random realistic problems, each in several spellings, judged by NumPy and SciPy alone.

`python -m tests.networks FIRST LAST` judges those seeds, and prints the shares of their statuses.
"""

import sys
import traceback
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

import fpkit as fp
from tests.support import gaussian

ITERATIONS = 200
GOALS = "sum", "worst", "fair", "efficiency", "sum with floors", "least power"
#: In power control and with one antenna for each user, every local optimum of these is global.
ONE_OPTIMUM = "worst", "least power"


class Network:
    """A design is a list of arrays, one for each variable. The noise is 1 and the budget is P."""

    has_one_optimum = False

    def __init__(self, rng, users):
        self.rng, self.users = rng, users
        self.decibels = rng.uniform(0, 100)
        self.budget = 10 ** rng.uniform(-3, 2)
        self.gain = 10 ** (self.decibels / 10) / self.budget
        self.flaw = rng.choice(["none", "blocked", "twins"], p=[0.8, 0.1, 0.1])

    def size(self, small, *large):
        """Mostly small, and otherwise on either side of a size at which the solver changes."""
        return int(self.rng.choice(large if self.rng.uniform() < 0.12 else small))

    def spoilt(self, channels):
        """With path losses, and perhaps a user who hears nothing or just what another does."""
        losses = 10 ** self.rng.uniform(-0.5, 0, self.users)
        channels = (channels.T * losses).T
        if self.flaw != "none":
            channels[0] = channels[1] * (self.flaw == "twins")
        return channels


class PowerControl(Network):
    has_one_optimum = True

    def __init__(self, rng):
        self.rng = rng
        super().__init__(rng, self.size(range(2, 9), 19, 21, 39, 42, 99, 102))
        crosstalk = 10 ** rng.uniform(-4, -1, (self.users,) * 2) / self.users
        self.gains = self.gain * self.spoilt(np.eye(self.users) + crosstalk)
        self.own = self.gains.diagonal()
        self.cross = self.gains - np.diag(self.own)

    def witness(self):
        shares = self.rng.uniform(0.3, 1, self.users)
        return [self.budget * shares / shares.sum()]

    def rates(self, p):
        return np.log1p(self.own * p / (1 + self.cross @ p))

    def power(self, p):
        return p.sum()

    def repaired(self, p):
        return [np.maximum(p, 0)]

    def declare(self, spelling):
        p = cp.Variable(self.users, nonneg=spelling != 1)
        signal, rest = cp.multiply(self.own, p), 1 + self.cross @ p
        sinrs = cp.multiply(signal, cp.inv_pos(rest)) if spelling == 2 else signal / rest
        rates = cp.log1p(sinrs) if spelling == 1 else cp.log(1 + sinrs)
        return [p], rates, cp.sum(p), [p >= 0] * (spelling == 1)


class Beamforming(Network):
    def __init__(self, rng):
        self.rng = rng
        super().__init__(rng, self.size(range(2, 6), 8, 17))
        self.streams = self.size([1, 1, 1, 2], 1, 2, 17 if self.users == 2 else 1)
        self.antennas = self.size(range(2, 9), 12, 17, 40, 64, 130)
        self.has_one_optimum = self.streams == 1
        self.H = self.channels(self.antennas)

    def channels(self, width):
        drawn = self.spoilt(gaussian(self.rng, self.users, self.streams, width))
        return np.sqrt(self.gain) * drawn.reshape(-1, width)

    def forced(self, H):
        """Regularised zero-forcing at the full budget."""
        W = H.conj().T @ np.linalg.inv(H @ H.conj().T + len(H) / self.budget * np.eye(len(H)))
        return W * np.sqrt(self.budget) / np.linalg.norm(W)

    def witness(self):
        return [self.forced(self.H)]

    def received(self, W):
        return self.H @ W

    def sent(self, *design):
        return design[-1]

    def rates(self, *design):
        found, d = [], self.streams
        for k, heard in enumerate(np.vsplit(self.received(*design), self.users)):
            own = np.arange(heard.shape[1]) // d == k
            root = np.linalg.qr(np.hstack([np.eye(d), heard[:, ~own]]).conj().T, mode="r")
            whitened = np.linalg.solve(root.conj().T, heard[:, own])
            found.append(np.log1p(np.linalg.svd(whitened, compute_uv=False) ** 2).sum())
        return np.array(found)

    def power(self, *design):
        return np.linalg.norm(self.sent(*design)) ** 2

    def repaired(self, *design):
        return [*(phases / np.abs(phases) for phases in design[:-1]), design[-1]]

    def variables(self):
        return [cp.Variable((self.antennas, self.users * self.streams), complex=True)]

    def declare(self, spelling):
        variables, d = self.variables(), self.streams
        received, sent = self.received(*variables), self.sent(*variables)
        if spelling == 0:
            rates = fp.rates(received, antennas=d, streams=d)
        elif spelling == 1 and d == 1:
            rates = cp.log(1 + fp.sinrs(received))
        else:
            rates = cp.hstack([self.rate(received, k) for k in range(self.users)])
        power = cp.norm(sent, "fro") ** 2 if spelling == 1 else cp.sum_squares(sent)
        return variables, rates, power, [cp.abs(phases) == 1 for phases in variables[:-1]]

    def rate(self, received, k):
        d = self.streams
        heard, own = received[k * d : (k + 1) * d], np.arange(received.shape[1]) // d == k
        signal, rest = heard[:, np.flatnonzero(own)], heard[:, np.flatnonzero(~own)]
        if d == 1:
            return cp.log(1 + cp.sum_squares(signal) / (1 + cp.sum_squares(rest)))
        return fp.rate(signal, np.eye(d) + fp.gram(rest))


class Surface(Beamforming):
    def __init__(self, rng):
        self.rng = rng
        Network.__init__(self, rng, int(rng.integers(2, 5)))
        self.streams, self.antennas = 1, int(rng.integers(2, 7))
        self.elements = self.size(range(2, 17), 48, 64, 140)
        self.direct, self.onward = np.hsplit(
            self.channels(self.antennas + self.elements), [self.antennas]
        )
        self.feed = gaussian(rng, self.elements, self.antennas) / np.sqrt(self.elements)

    def witness(self):
        theta = np.exp(2j * np.pi * self.rng.uniform(size=self.elements))
        return [theta, self.forced(self.received(theta, np.eye(self.antennas)))]

    def received(self, theta, W):
        diag = cp.diag if isinstance(theta, cp.Expression) else np.diag
        return (self.direct + self.onward @ diag(theta) @ self.feed) @ W

    def variables(self):
        return [cp.Variable(self.elements, complex=True), *super().variables()]


class Hybrid(Beamforming):
    def __init__(self, rng):
        self.rng = rng
        Network.__init__(self, rng, int(rng.integers(2, 5)))
        self.streams, self.antennas = 1, self.size(range(6, 13), 32, 64)
        self.chains = self.users + int(rng.integers(2))
        self.H = self.channels(self.antennas)

    def witness(self):
        F = np.exp(2j * np.pi * self.rng.uniform(size=(self.antennas, self.chains)))
        D = self.forced(self.H @ F)
        return [F, D * np.sqrt(self.budget / self.power(F, D))]

    def received(self, F, D):
        return self.H @ F @ D

    def sent(self, F, D):
        return F @ D

    def variables(self):
        shapes = (self.antennas, self.chains), (self.chains, self.users)
        return [cp.Variable(shape, complex=True) for shape in shapes]


class Case:
    """A goal on a network. Its floors lie just below the rates of a design that is known."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        kind = (Beamforming, PowerControl, Beamforming, Surface, Hybrid)[seed % 5]
        self.network = network = kind(rng)
        self.goal = rng.choice(GOALS)
        self.served = np.arange(network.users) >= (network.flaw == "blocked")
        self.has_floors = self.goal in ("sum with floors", "least power")
        self.floors = rng.choice([0.5, 0.9, 0.99]) * network.rates(*network.witness())[self.served]

    def __str__(self):
        network = self.network
        shapes = [variable.shape for variable in network.declare(0)[0]]
        name = type(network).__name__
        return f"{self.goal}, {name} {shapes}, {network.decibels:.0f} dB, {network.flaw}"

    def values(self, design):
        """What is maximised (for the worst rate, its arguments), and what must be nonnegative."""
        network = self.network
        rates, used = network.rates(*design), network.power(*design) / network.budget
        goals = {
            "worst": lambda: rates,
            "fair": lambda: np.log(rates[self.served]).sum(),
            "efficiency": lambda: rates.sum() / (0.1 + used),
            "least power": lambda: -used,
        }
        slacks = [1 - used] * (self.goal != "least power")
        slacks += list(rates[self.served] / self.floors - 1) * self.has_floors
        return np.atleast_1d(goals.get(self.goal, rates.sum)()), np.array(slacks)

    def problem(self, spelling, share=1.0):
        """With this share of the budget, which is the last constraint; and its variables."""
        variables, rates, power, constraints = self.network.declare(spelling)
        served, used = rates[np.flatnonzero(self.served)], power / self.network.budget
        goal = {
            "worst": cp.min(rates),
            "fair": cp.sum(cp.log(served)),
            "efficiency": cp.sum(rates) / (0.1 + used),
            "least power": -used,
        }.get(self.goal, cp.sum(rates))
        if self.goal == "worst" and spelling == 1:
            constraints.append(rates >= (goal := cp.Variable()))
        elif self.goal == "worst" and spelling == 2:
            goal = -cp.max(-rates)
        if self.has_floors:
            spellings = [
                served >= self.floors,
                cp.min(served / self.floors) >= 1,
                1 / served <= 1 / self.floors,
                cp.max(self.floors - served) <= 0,
            ]
            constraints.append(spellings[spelling])
        if self.goal != "least power":
            constraints.append(power <= share * self.network.budget)
        return cp.Problem(cp.Maximize(goal), constraints), variables

    def solve(self, spelling, start=None, share=1.0):
        problem, variables = self.problem(spelling, share)
        for variable, value in zip(variables, start or [], strict=False):
            variable.value = value
        result = fp.solve(problem, max_iters=ITERATIONS)
        return result, [variable.value for variable in variables], problem

    def polished(self, design):
        """The best feasible value that SLSQP finds within 1% of the design."""
        reals = [np.ascontiguousarray(part).view(float) for part in design]
        cuts, level = np.cumsum([part.size for part in reals]), self.values(design)[0].min()
        found = [level]

        def slacks(z):
            moves = np.split(z, cuts)
            parts = [
                (part + np.abs(part).max() * move.reshape(part.shape)).view(own.dtype)
                for part, move, own in zip(reals, moves, design, strict=False)
            ]
            goals, others = self.values(self.network.repaired(*parts))
            if (others >= 0).all():
                found.append(goals.min())
            return np.concatenate([(goals - level) / abs(level) - z[-1], others - 1e-9])

        last = np.eye(cuts[-1] + 1)[-1]
        minimize(
            lambda z: (-z[-1], -last),
            0 * last,
            jac=True,
            method="SLSQP",
            bounds=[(-0.01, 0.01)] * last.size,
            constraints={"type": "ineq", "fun": slacks},
            options={"maxiter": 8, "ftol": 1e-10},
        )
        return max(found)


def judge(seed):
    """Raises if an answer is wrong. Gives the case, and the result in two of its spellings."""
    case = Case(seed)
    spellings = 0, 1 + seed // 5 % 3
    solved = [case.solve(spelling) for spelling in spellings]
    for result, design, _ in solved:
        assert result.status in ("optimal", "user_limit"), f"false status {result.status}"
        goals, slacks = case.values(design)
        assert np.isclose(goals.min(), result.value, rtol=1e-6, atol=0), "wrong value"
        assert slacks.min() > -1e-7, "infeasible"
        if result.status == "optimal" and result.value and sum(map(np.size, design)) <= 40:
            gain = case.polished(design) - result.value
            assert gain <= 1e-4 * max(abs(result.value), case.goal == "fair"), "false optimum"
    (first, design, problem), (second, _, _) = solved
    if first.status == "optimal":
        judge_dual(case, first.value, design, problem)
        same = case.solve(spellings[1], design)[0].value
        assert np.isclose(same, first.value, rtol=1e-3), "another spelling leaves the optimum"
    is_unique = case.network.has_one_optimum and case.goal in ONE_OPTIMUM
    if is_unique and first.status == second.status == "optimal":
        assert np.isclose(first.value, second.value, rtol=1e-4, atol=0), "spellings disagree"
    return case, first, second


def judge_dual(case, value, design, problem):
    """The budget's dual value lies between the optimum's slopes on its two sides."""
    if case.goal == "least power":
        return
    step, dual = 1e-2, problem.constraints[-1].dual_value * case.network.budget
    near = [case.solve(0, design, 1 + sign * step)[0] for sign in (-1, 1)]
    if all(result.status == "optimal" for result in near):
        slopes = (value - near[0].value) / step, (near[1].value - value) / step
        margin = 0.02 * max(np.abs(slopes)) + 1e-3 * (abs(value) or 1e-6)
        assert min(slopes) - margin <= dual <= max(slopes) + margin, "wrong dual value"


def main(first, last):
    warnings.simplefilter("ignore")
    counts = Counter()
    for seed in range(first, last):
        try:
            case, *results = judge(seed)
        except Exception:
            counts["FAILED"] += 1
            reason = traceback.format_exc(limit=0).splitlines()[-1]
            print(f"seed {seed} ({Case(seed)}): {reason}", flush=True)
            continue
        decibels = case.network.decibels
        band = (
            "up to 30 dB" if decibels <= 30 else "30 to 40 dB" if decibels <= 40 else "above 40 dB"
        )
        counts.update(f"{band}: {result.status}" for result in results)
        if all(result.status == "optimal" for result in results):
            agree = np.isclose(results[0].value, results[1].value, rtol=1e-4)
            counts["spellings reach the same optimum" if agree else "or different ones"] += 1
    print(*(f"{count:6}  {name}" for name, count in sorted(counts.items())), sep="\n")
    return counts["FAILED"] > 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2])))
