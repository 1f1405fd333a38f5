"""Time and peak memory as antennas, users, links and constraints each grow over a hundredfold."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import fpkit as fp
from benchmarks.measuring import Settings, by_fpkit, figure, gaussian, peak_bytes

KINDS = "sum", "minimum", "floors"
_DOUBLINGS = 7


def declare(
    kind: str, sinrs: cp.Expression, rates: cp.Expression, power: cp.Expression, limits: list
) -> cp.Problem:
    if kind == "floors":
        return cp.Problem(cp.Minimize(power), [sinrs >= 2, *limits])
    return cp.Problem(cp.Maximize(cp.sum(rates) if kind == "sum" else cp.min(rates)), limits)


def downlink(kind: str, antennas: int, users: int, caps: int = 0) -> cp.Problem:
    """The caps limit the power at so many places, of which the nearest are active."""
    rng, W = np.random.default_rng(0), cp.Variable((antennas, users), complex=True)
    H, power = gaussian(rng, users, antennas), cp.sum_squares(W)
    limits = [power <= 10] * (kind != "floors")
    if caps:
        cap = 2.5 if kind == "floors" else 15
        limits.append(cp.sum_squares(gaussian(rng, caps, antennas) @ W, axis=1) <= cap)
    return declare(kind, fp.sinrs(H @ W), fp.rates(H @ W), power, limits)


def links(kind: str, count: int) -> cp.Problem:
    rng, p = np.random.default_rng(0), cp.Variable(count, nonneg=True)
    cross = rng.exponential(0.3 / count, (count, count)) * (1 - np.eye(count))
    sinrs = cp.multiply(rng.exponential(3, count) + 0.3, p) / (cross @ p + 0.05)
    return declare(kind, sinrs, cp.log(1 + sinrs), cp.sum(p), [p <= 1])


#: What grows, its first size, and the problem of a kind and a size.
AXES: dict[str, tuple[int, Callable[[str, int], cp.Problem]]] = {
    "antennas, for 8 users": (16, lambda kind, n: downlink(kind, n, 8)),
    "users, with 4 antennas for each": (2, lambda kind, n: downlink(kind, 4 * n, n)),
    "links of power control": (12, links),
    "caps, on 16 antennas and 4 users": (32, lambda kind, n: downlink(kind, 16, 4, n)),
}


def part(settings: Settings, picture: Path | None = None) -> Iterator[str]:
    yield "Each size is twice the last. A time under a second is the least of three solves.\n"
    yield "| what grows | objective | sizes | time (s) | dearest doubling | peak (MB) | status |"
    yield "|---|---|--:|--:|--:|--:|---|"
    whole, axes = plt.subplots(
        2, len(AXES), figsize=(12, 5.5), sharex="col", sharey="row", layout="constrained"
    )
    for (name, (first, problem)), (above, below) in zip(AXES.items(), axes.T, strict=True):
        sizes = first * 2 ** np.arange(1 + settings.size(_DOUBLINGS, 1))
        for kind in KINDS:
            rows = [measure(partial(problem, kind, int(size))) for size in sizes]
            times, memory, remarks = zip(*rows, strict=True)
            ends = ", ".join(sorted(set(remarks) - {""})) or "optimal"
            yield (
                f"| {name} | {kind} | {sizes[0]:,} to {sizes[-1]:,} "
                f"| {figure(times[0])} to {figure(times[-1])} "
                f"| {np.max(np.divide(times[1:], times[:-1])):.1f} × "
                f"| {figure(memory[0])} to {figure(memory[-1])} | {ends} |"
            )
            above.loglog(sizes, times, "o-", label=kind)
            below.loglog(sizes, memory, "o-")
        below.set(xlabel=name)
    axes[0, 0].set(ylabel="seconds")
    axes[1, 0].set(ylabel="peak memory (MB)")
    whole.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    if picture:
        whole.savefig(picture, dpi=100)
    plt.close(whole)


def measure(problem: Callable[[], cp.Problem]) -> tuple[float, float, str]:
    """Seconds, megabytes, and the status unless it is optimal."""
    outcome = by_fpkit(problem())
    if outcome.seconds < 1:
        outcome = min(outcome, by_fpkit(problem()), by_fpkit(problem()))
    return outcome.seconds, peak_bytes(partial(fp.solve, problem())) / 1e6, outcome.remark
