"""Stack terms and links of one shape into a `TermStack`."""

import numpy as np

from fpkit import tuning
from fpkit.assembly.routing import Link, Routing, route
from fpkit.errors import DataError, LimitError
from fpkit.expressions.data import Recipe
from fpkit.expressions.definite import Semidefinite, semidefinite
from fpkit.expressions.describe import describe
from fpkit.expressions.layout import Layout
from fpkit.expressions.tree import MAX_ENTRIES
from fpkit.linalg import Array, has_imaginary_part
from fpkit.program.sums.block import Block
from fpkit.program.sums.links import Links, Signal
from fpkit.program.sums.terms import Family, Kind, Source, TermStack, column_classes
from fpkit.reading.terms import Term


def checked_weight(weight: Array, node: object) -> Array:
    """The weight of a term, which the transforms need real and nonnegative."""
    if weight.dtype.kind == "c" or not 0 <= weight.min() <= weight.max() < np.inf:
        worst = weight.flat[np.argmin(np.where(np.isfinite(weight), weight.real, -np.inf))]
        if has_imaginary_part(weight, weight) or not 0 <= worst.real < np.inf:
            raise DataError(
                f"The weight of {describe(node)} is {worst:.4g}, but its bound needs a finite, "
                "nonnegative one. To make a term small, subtract it with a positive weight."
            )
    return weight.real


def stack_terms(layout: Layout, groups: list[list[Term]]) -> TermStack:
    """The stack of the objective's terms, which come first, and those of ratio constraints."""
    weighted = [
        (term, group, weight)
        for group, terms in enumerate(groups)
        for term in terms
        if (weight := float(checked_weight(term.weight.value, term.node))) > 0
    ]
    if not weighted:
        return TermStack([], [])
    terms, owners, weights = (list(column) for column in zip(*weighted, strict=True))
    routing = route(layout, terms)
    families, places = _families(terms, np.array(owners), np.array(weights), routing)
    leaving: list[list[Link]] = [[] for _ in routing.blocks]
    for link in routing.links:
        leaving[link.block].append(link)
    sources = [
        _source(block, links, families, places)
        for block, links in zip(routing.blocks, leaving, strict=True)
    ]
    return TermStack(families, sources)


def _families(
    terms: list[Term], groups: Array, weights: Array, routing: Routing
) -> tuple[list[Family], dict[int, tuple[int, int]]]:
    """The families, and each term's family and position in it."""
    members: dict[tuple[Kind, tuple[int, int], int], list[int]] = {}
    noises: dict[Recipe, Semidefinite] = {}
    for number, term in enumerate(terms):
        rank = routing.bases[number].shape[1] if number in routing.bases else 0
        members.setdefault((term.kind, term.shape, rank), []).append(number)
        if term.noise not in noises:
            noises[term.noise] = semidefinite(term.noise.value, "noise matrix", term.node)
    families: list[Family] = []
    places: dict[int, tuple[int, int]] = {}
    for (kind, shape, rank), numbers in members.items():
        places.update({number: (len(families), k) for k, number in enumerate(numbers)})
        own = [terms[number] for number in numbers]
        _check_size(own)
        noise, roots, floors = map(
            np.array, zip(*(noises[term.noise] for term in own), strict=True)
        )
        basis = np.array([routing.bases[number] for number in numbers]) if rank else None
        families.append(
            Family(kind, own, shape, weights[numbers], groups[numbers], noise, roots, floors, basis)
        )
    return families, places


def _check_size(terms: list[Term]) -> None:
    """Each term of a family has a denominator, and a rate has a Γ too."""
    first = terms[0]
    order = max(first.shape) if first.kind is Kind.RATE else first.shape[0]
    if (entries := len(terms) * order**2) > MAX_ENTRIES:
        raise LimitError(
            f"The {len(terms):,} terms like {describe(first.node, 4)} need matrices of order "
            f"{order:,}, with {entries:,} entries in all; the limit is {MAX_ENTRIES:,}."
        )


def _source(
    block: Block, links: list[Link], families: list[Family], places: dict[int, tuple[int, int]]
) -> Source:
    split = sum(link.channel.size for link in links) * block.columns >= tuning.SPLIT_WORK
    stacks: dict[tuple[int, int, str], list[Link]] = {}
    for link in links:
        plain = split and link.offset is None and not link.signal
        even = plain and (isinstance(link.weights, float) or np.ptp(link.weights) == 0)
        role = "whole" if even else "detailed"
        stacks.setdefault((places[link.term][0], len(link.channel), role), []).append(link)
    stacked, gain = [], 0.0
    for (number, _, role), members in stacks.items():
        family, terms = families[number], np.array([places[link.term][1] for link in members])
        if role == "whole":
            channels = np.array([link.channel for link in members])
            weights = np.array([np.ravel(link.weights)[0] for link in members])
            if (weights != 1).any():
                channels = channels * np.sqrt(weights)[:, None, None]
            ones = np.ones((len(members), 1))
            stacked.append(Links(number, channels, terms, ones[:, None], ones, is_whole=True))
        else:
            stacked.append(_detailed(number, family, block, members, terms))
        gain = max(gain, _gain(stacked[-1], family))
    curvature_weights = [links.curvature_weights for links in stacked if not links.is_whole]
    penalty_gain = sum(
        float(families[links.family].weights[links.terms] @ links.energies) / block.rows
        for links in stacked
        if families[links.family].kind is Kind.PENALTY
    )
    return Source(block, stacked, column_classes(block, curvature_weights), gain, penalty_gain)


def _detailed(number: int, family: Family, block: Block, links: list[Link], terms: Array) -> Links:
    channels = np.array([link.channel for link in links])
    weights = np.empty((len(links), block.columns))
    for row, link in zip(weights, links, strict=True):
        row[:] = link.weights
    offsets = None
    if any(link.offset is not None for link in links):
        none = np.zeros((channels.shape[1], block.columns))
        offsets = np.array([none if link.offset is None else link.offset for link in links])
    runs = [(e, *run) for e, link in enumerate(links) for run in link.signal]
    signal, curvature_weights = None, weights.copy()
    if runs:
        sizes = [columns.size for _, columns, _, _ in runs]
        owners, slots, scales = (
            np.array([run[k] for run in runs]).repeat(sizes) for k in (0, 2, 3)
        )
        columns = np.concatenate([run[1] for run in runs])
        slots += np.concatenate([np.arange(size) for size in sizes])
        scaled = None if (scales == 1).all() else scales[:, None]
        repeats = np.bincount(owners * block.columns + columns).max() > 1
        signal = Signal(owners, columns, terms[owners], slots, scaled, repeats)
        if family.kind is not Kind.TRACE:  # there the signal stands in a denominator too
            np.add.at(curvature_weights, (owners, columns), np.abs(scales) ** 2)
    return Links(
        number, channels, terms, weights[:, None], curvature_weights, False, offsets, signal
    )


def _gain(links: Links, family: Family) -> float:
    if family.kind is Kind.PENALTY or not links.is_curved:
        return 0.0
    gains = links.energies / links.channels[0].size * links.curvature_weights.max(axis=1)
    floors = family.noise_floors[links.terms]
    return float((gains / np.where(floors > 0, floors, np.inf)).max())
