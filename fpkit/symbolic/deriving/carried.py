"""What the paper's Algorithms 2 and 3 carry from one iteration to the next."""

from typing import NamedTuple

from fpkit.linalg import SMALL
from fpkit.solver.mm_phases import NESTEROV_DELAY
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.bounding import gamma, receiver, total
from fpkit.symbolic.deriving.moves import Moves, ceiling, free_number, update
from fpkit.symbolic.deriving.names import CHECK, Names, marked
from fpkit.symbolic.deriving.nodes import Node, SymbolFamily
from fpkit.symbolic.deriving.terms import PrintedTerm, PrintedTerms

#: A family stands for its definition.
Contents = list[SymbolFamily | Node]


class Carried(NamedTuple):
    """First values, and the updates that take the place of some families' definitions."""

    start: Contents
    updates: Contents
    replaced: list[SymbolFamily]


def inverse_free(terms: PrintedTerms, names: Names, rule: str) -> Carried:
    """Y ← Y + (A − U Y) / λ for traces, and for rates whose denominators are large.

    Such a Y is not exact, so the best I + Γ is the inverse of its error covariance.
    """
    carried = Carried([], [], [])
    for kind in terms.kinds:
        own = [term for term in terms.of.values() if term.kind is kind]
        if not any(map(_is_carried, own)):
            continue
        ceilings, moves = names.family("λ", "held"), []
        for term in own:
            Y = receiver(term)
            if _is_carried(term):
                step = al.power(ceilings.define(term.place, ceiling(total(term), rule)), -1)
                miss = al.subtract(term.A, al.product(total(term), Y))
                moves.append(update(Y, al.add(Y, al.product(step, miss))))
            else:
                moves.append(update(Y, Y.detail.meaning))
        if kind.name == "rate":
            moves += [update(gamma(term), _best_gamma(term)) for term in own]
            carried.replaced.append(kind.families["gamma"])
        carried.start.append(kind.families["receiver"])
        carried.replaced.append(kind.families["receiver"])
        carried.updates.extend([ceilings, *moves])
    return carried


def _is_carried(term: PrintedTerm) -> bool:
    return term.B.shape[0] > (SMALL if term.kind.name == "rate" else 1)


def _best_gamma(term: PrintedTerm) -> Node:
    turned, unit = al.adjoint(receiver(term)), al.identity(term.A.shape[1])
    miss = al.subtract(unit, al.product(turned, term.A))
    return al.subtract(al.inverse(al.add(al.gram(miss), al.sandwich(turned, term.B))), unit)


def extrapolation(moves: Moves, names: Names) -> Carried:
    """Nesterov's step beyond the last move, before each iteration."""
    count = free_number(names.family("τ", "free", "the number of the iteration"), ())
    delay = al.product(al.literal(float(NESTEROV_DELAY)), al.power(count, -1))
    weight = names.family("υ", "held")
    share = weight.define((), al.function("max", al.subtract(al.ONE, delay), al.ZERO))
    families: dict[SymbolFamily, tuple[SymbolFamily, SymbolFamily]] = {}
    kept, moved = [], []
    for target, linear, _ in moves.quadratics:
        own, X = linear.detail, moves.unknown(target)
        if own.family not in families:
            letter = marked((target.args or [target])[0].detail.family.name, CHECK)
            families[own.family] = names.family(letter, "held"), names.family("V", "held")
        before = families[own.family][0].define(own.index, X)
        beyond = al.add(X, al.product(share, al.subtract(X, before)))
        kept.append(update(before, X))
        moved.append(moves.move(target, families[own.family][1].define(own.index, beyond)))
    last, ahead = zip(*families.values(), strict=True)
    updates: Contents = [update(count, al.add(count, al.ONE)), weight, *ahead, *kept, *moved]
    return Carried([update(count, al.ZERO), *last], updates, [])
