"""Search or prove the inequalities of some tasks, and report on them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from tqdm import tqdm

from fpkit.checks.effort import cost
from fpkit.checks.inequality import Inequality, Ray
from fpkit.checks.report import Check, Report
from fpkit.checks.search_region import SearchRegion
from fpkit.expressions.calculus import Evaluator
from fpkit.linalg import Array, wave
from fpkit.reading.model import Model
from fpkit.solver.options import check_number

_EVIDENCE = "Figures are relative to the values compared. A search is evidence, not proof."
_PROOF = "Interval arithmetic covers the whole set, to within 1e-9 of the values at the point."

#: A proof is tried for at most this many real variables.
MOST_PROVED = 3
#: By default the samples may cost about this many seconds, but there are at least `_FEWEST`.
_EFFORT, _FEWEST = 2.0, 5
#: The most gradients in the local search on one inequality.
_MOST_GRADIENTS = 150
#: Interval operations that a proof may take, for each sample that was asked for.
_OPERATIONS = 100
#: The shares of the way to a sample that are tried, until one lies in the domain.
_SHARES = 1, 0.1, 1e-2, 1e-3
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"


class Task(NamedTuple):
    """Inequalities that should hold on a model's set and touch at a point, by name.

    The `chain` runs from the objective down to its last bound. Points lie in the model's simple
    sets, and meet the `constraints` too.
    """

    label: str
    model: Model
    point: Array
    links: dict[str, tuple[cp.Expression, cp.Expression]]
    chain: dict[str, cp.Expression]
    constraints: list[cp.Constraint]


def report_of(
    title: str, tasks: list[Task], samples: int | None, most: int, seed: int, progress: bool
) -> Report:
    check_number("seed", seed, Integral, 0)
    if samples is not None:
        check_number("samples", samples, Integral, 1)
    rng = np.random.default_rng(seed)
    checks, regions, profile = list[Check](), [], None
    with (
        tqdm(
            desc="verify",
            total=len(tasks),
            delay=3,
            leave=False,
            disable=not progress,
            bar_format=_BAR,
        ) as bar,
        np.errstate(all="ignore"),
    ):
        for task in tasks:
            search_region = SearchRegion(task.model, task.point, task.constraints, rng)
            links = _links(task, search_region)
            finite = [link for link in links if link.is_finite]
            for share in _search(finite, search_region, samples, most) if finite else ():
                bar.update(share)
            probe = Ray(search_region, links[0].here, rng.standard_normal(task.point.size))
            names = [task.label + name for name in task.links]
            found = [
                _verdict(link, name, probe, samples or most)
                for name, link in zip(names, links, strict=True)
            ]
            towards = next((link.worst[1] for link in links if not link.holds), None)
            if profile is None or (towards is not None and all(check.ok for check in checks)):
                profile = partial(_profile, links[0].evaluator, task, towards)
            checks += found
            visits = min((link.visits for link in links), key=len)
            is_cut_short = not any(link.holds and link.is_finite for link in links)
            covered = search_region.describe([visit.point for visit in visits], is_cut_short)
            regions.append(f"Searched: {covered}.")
    note = _PROOF if all(check.proved for check in checks) else _EVIDENCE
    return Report(title, checks, note, profile, "\n".join(regions))


def _links(task: Task, search_region: SearchRegion) -> list[Inequality]:
    here = Evaluator(task.model.layout).at(task.point)
    direction = wave(task.point.size)
    moves = (
        search_region.region.project(task.point + t * search_region.sizes * direction)
        for t in (0.01, -0.01)
    )
    beside = here.evaluator.at(max(moves, key=lambda move: np.abs(move - task.point).sum()))

    def scales(node: cp.Expression) -> tuple[float, float]:
        """Its sensitivity, and its change nearby, which serves if its parts all vanish."""
        change = np.abs(beside[node] - here[node])
        return here.sensitivity(node), float(np.nan_to_num(change, posinf=0.0).max())

    overall, nearby = scales(task.chain["objective"])
    overall = nearby if overall < 1e-9 * nearby else overall
    in_chain = {id(member) for member in task.chain.values()}
    return [
        Inequality(
            search_region,
            here,
            upper,
            lower,
            overall if id(upper) in in_chain else max(scales(upper)),
        )
        for upper, lower in task.links.values()
    ]


def _search(
    links: list[Inequality], search_region: SearchRegion, samples: int | None, most: int
) -> Iterator[float]:
    """Visit the samples with all links at once, then search each. Yields shares of the work.

    The searches share equally what the samples cost, so a cheap link gets a long one.
    """
    evaluator = links[0].evaluator
    each = cost(evaluator, [side for link in links for side in (link.upper, link.lower)])
    samples = samples or int(np.clip(_EFFORT / each, _FEWEST, most))
    for point in search_region.samples(samples):
        _visit(links, search_region, point)
        yield 0.4 / samples
        if all(link.worst[0] < -1e-3 for link in links):  # each has failed beyond doubt
            break
    for link in links:
        budget = samples * each / (1.5 * len(links) * cost(evaluator, [link.upper, link.lower]))
        for share in link.search(min(int(budget), _MOST_GRADIENTS)):
            yield 0.55 * share / len(links)


def _visit(links: list[Inequality], search_region: SearchRegion, sample: Array) -> None:
    """A sample outside a bound's domain is drawn in towards the centre, for that link."""
    centre = search_region.centre
    for share in _SHARES:
        point = sample if share == 1 else search_region.nearest(centre + share * (sample - centre))
        if point is None:
            return
        values = links[0].evaluator.at(point)
        if not (links := [link for link in links if link.visit(values) is None]):
            return


def _verdict(link: Inequality, name: str, probe: Ray, samples: int) -> Check:
    """A proof is tried on what the search has passed, and may find a point that it missed."""
    check, search_region = link.verdict(name, probe), link.search_region
    is_small = search_region.centre.size <= MOST_PROVED and not link.is_hermitian
    if not (check.ok and is_small and search_region.is_box):
        return check
    from fpkit.checks.proof import prove  # SymPy is slow to import

    box = np.array([search_region.lower, search_region.upper])
    is_proved, witness = prove(
        link.upper, link.lower, link.here, box, link.tolerance, _OPERATIONS * samples
    )
    if witness is not None and (point := search_region.nearest(witness)) is not None:
        link.visit(link.evaluator.at(point))
    return replace(check, proved=is_proved) if link.holds else link.verdict(name, probe)


def _profile(
    evaluator: Evaluator, task: Task, towards: Array | None
) -> tuple[Array, dict[str, Array]]:
    """Each expression along a line through the point; the sum of its entries if it has several."""
    point, chain, sense = task.point, task.chain, task.model.sense
    if towards is None or np.array_equal(towards, point):
        towards = point * (1 + 0.4 * np.random.default_rng(0).standard_normal(point.size))
    steps = np.linspace(-1.25, 1.25, 81)
    along = [evaluator.at(point + step * (towards - point)) for step in steps]
    curves = {
        name: sense * np.array([at[e].real.sum() for at in along]) for name, e in chain.items()
    }
    return steps, curves
