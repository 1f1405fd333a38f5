"""The closed-form maximisers of 2 Re tr(Xᴴ Λ) − tr(Xᴴ L X) over simple sets."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.budgets import FREE, Budget, SimpleSets
from fpkit.symbolic.deriving.collecting import Coefficients
from fpkit.symbolic.deriving.lifting import Call
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Index, Node, SymbolFamily
from fpkit.symbolic.deriving.patterns import Forms


def _largest_eigenvalue(matrix: cp.Expression) -> float:
    return np.linalg.eigvalsh(np.atleast_2d(matrix.value))[-1]


_LARGEST = Call("λ_max", None, _largest_eigenvalue, code="np.linalg.eigvalsh({0})[-1]")
_CEILINGS: dict[str, Callable[[Node], Node]] = {
    "eigenvalue": lambda L: Node("call", [L], detail=_LARGEST, is_complex=False),
    "frobenius": lambda L: al.power(al.energy(L), 0.5),
    "trace": lambda L: al.real(al.trace(L)),
}
#: The same for a diagonal matrix, from its entries.
_OF_DIAGONALS: dict[str, Callable[[list[Node]], Node]] = {
    "eigenvalue": lambda entries: al.function("max", *entries),
    "frobenius": lambda entries: al.power(al.add(*map(al.energy, entries)), 0.5),
    "trace": lambda entries: al.add(*entries),
}


def ceiling(matrix: Node, rule: str) -> Node:
    """A λ with matrix ⪯ λ I."""
    return matrix if matrix.is_scalar else _CEILINGS[rule](matrix)


def update(symbol: Node, value: Node) -> Node:
    return Node("relation", [symbol, value], detail="←")


def free_number(family: SymbolFamily, index: Index) -> Node:
    """A number that an update sets. In the bindings it is a parameter, which the user may set."""
    return family.symbol(index, cp.Parameter(value=0.0), al.ONE)


class Moves:
    """The updates of one block. For powers p, the bound is quadratic in X = √p."""

    def __init__(
        self, quadratics: list[Coefficients], relations: list[Node], names: Names, is_power: bool
    ) -> None:
        self.quadratics, self.names, self.is_power = quadratics, names, is_power
        self.sets = SimpleSets(relations, is_power)
        #: The Z and λ that have been made.
        self.families: dict[tuple[str, SymbolFamily | None], SymbolFamily] = {}

    @property
    def has_exact_step(self) -> bool:
        """Whether each X is in one ball or in none. Powers may have bounds too."""
        sets = self.sets
        if not sets.is_complete or any(budget.is_tight for budget in sets.budgets):
            return False
        are_whole = all(len(sets.budgets_on(x.target)) == 1 for x in self.quadratics)
        return are_whole and (self.is_power or not sets.bounds)

    @property
    def is_curved(self) -> bool:
        """Whether every X has an L, without which no λ gives a step a length."""
        return not any(al.is_zero(x.curvature.detail.meaning) for x in self.quadratics)

    def collected(self) -> Node:
        """Σ 2 Re tr(Xᴴ Λ) − tr(Xᴴ L X)."""
        return al.add(*(_quadratic(self.unknown(x.target), *x[1:]) for x in self.quadratics))

    def exact(self) -> list[Node]:
        """X ← (L + η I)⁻¹ Λ, with an η for each budget."""
        multipliers = self._for_each_budget("η", "the multiplier of a budget")
        spent: list[list[Node]] = [[] for _ in multipliers]
        moves = []
        for X, linear, curvature in self.quadratics:
            (number,) = self.sets.budgets_on(X)
            if number != FREE:
                spent[number].append(Node("spent", [curvature, linear], is_complex=False))
                shift = al.product(multipliers[number], al.identity(X.shape[0]))
                curvature = al.add(curvature, shift)
            moves.append(self.move(X, al.product(al.inverse(curvature), linear)))
        prices = [
            update(eta, Node("least", [al.add(*parts), budget.limit]))
            for eta, parts, budget in zip(multipliers, spent, self.sets.budgets, strict=True)
        ]
        return prices + moves + self._clipped()

    def ahead(self, rule: str) -> list[Node]:
        """For each X, the maximiser Z + (Λ − L Z) / λ of the nonhomogeneous bound."""
        found = []
        for quadratic, ceiling in zip(self.quadratics, self.ceilings(rule), strict=True):
            Z = self._anchor(quadratic)
            slope = al.subtract(quadratic.linear, al.product(quadratic.curvature, Z))
            found.append(al.add(Z, al.product(al.power(ceiling, -1), slope)))
        return found

    def projections(self) -> list[Node]:
        """Each budget's entries are scaled by their κ, and then each bound is kept."""
        factors = self._for_each_budget("κ", "the factor that makes a budget hold")
        pairs = list(zip(factors, self.sets.budgets, strict=True))
        moves = [update(factor, self._shrinking(budget)) for factor, budget in pairs]
        moves += [update(x, al.product(factor, x)) for factor, own in pairs for x in own.pieces]
        return moves + self._clipped()

    def flattened(self, rule: str) -> Node:
        """The nonhomogeneous bound, but for a constant."""
        triples = zip(self.quadratics, self.ahead(rule), self.ceilings(rule), strict=True)
        return al.add(
            *(
                al.product(ceiling, _quadratic(self.unknown(x.target), best, al.ONE))
                for x, best, ceiling in triples
            )
        )

    def loss(self, rule: str) -> Node:
        """Σ tr((X − Z)ᴴ (λ I − L) (X − Z)), which the nonhomogeneous transform gives up."""
        parts = []
        for quadratic, ceiling in zip(self.quadratics, self.ceilings(rule), strict=True):
            change = al.subtract(self.unknown(quadratic.target), self._anchor(quadratic))
            flat = al.product(ceiling, al.identity(change.shape[0]))
            parts.append(_form(change, al.subtract(flat, quadratic.curvature)))
        return al.add(*parts)

    def ceilings(self, rule: str) -> list[Node]:
        """For each X its λ. Those that a set ties together share one, as all powers do."""
        curvatures = [quadratic.curvature for quadratic in self.quadratics]
        if self.is_power:
            shared = self._family("λ", None).define((), _OF_DIAGONALS[rule](curvatures))
            return [shared] * len(curvatures)
        groups = [list(range(len(curvatures)))]
        if self.sets.is_complete:
            groups = self.sets.coupled([quadratic.target for quadratic in self.quadratics])
        members = [list(dict.fromkeys(curvatures[k] for k in group)) for group in groups]
        found, are_apart = dict[int, Node](), max(map(len, members)) == 1
        for number, (group, own) in enumerate(zip(groups, members, strict=True)):
            if are_apart:
                family, index = self._family("λ", own[0].detail.family), own[0].detail.index
            else:
                family, index = self._family("λ", None), (number,)
            largest = al.function("max", *(ceiling(L, rule) for L in own))
            found |= dict.fromkeys(group, family.define(index, largest))
        return [found[position] for position in range(len(curvatures))]

    def unknown(self, target: Node) -> Node:
        return al.power(target, 0.5) if self.is_power else target

    def move(self, target: Node, best: Node) -> Node:
        return update(target, Node("power", [best], detail=2.0) if self.is_power else best)

    def _shrinking(self, budget: Budget) -> Node:
        spent = al.add(*(al.energy(self.unknown(piece)) for piece in budget.pieces))
        spent = spent if budget.is_tight else al.function("max", budget.limit, spent)
        share = al.product(budget.limit, al.power(spent, -1))
        return share if self.is_power else al.power(share, 0.5)

    def _clipped(self) -> list[Node]:
        """The square of a root needs no floor at zero."""
        return [
            update(bound.args[0], al.function("min" if bound.detail == "≤" else "max", *bound.args))
            for bound in self.sets.bounds
            if not (self.is_power and bound.detail == "≥" and al.is_zero(bound.args[1]))
        ]

    def _for_each_budget(self, letter: str, note: str) -> list[Node]:
        relations, forms = [budget.relation for budget in self.sets.budgets], Forms()
        symbols: dict[int, Node] = {}
        for rows in forms.grouped(relations):
            family = self.names.family(letter, "free", note)
            indices = forms.indices_of([relations[row] for row in rows])
            symbols |= {k: free_number(family, x) for k, x in zip(rows, indices, strict=True)}
        return [symbols[row] for row in range(len(relations))]

    def _anchor(self, quadratic: Coefficients) -> Node:
        own = quadratic.linear.detail
        return self._family("Z", own.family).define(own.index, self.unknown(quadratic.target))

    def _family(self, letter: str, owner: SymbolFamily | None) -> SymbolFamily:
        if (letter, owner) not in self.families:
            self.families[letter, owner] = self.names.family(letter, "held")
        return self.families[letter, owner]


def _quadratic(X: Node, linear: Node, curvature: Node) -> Node:
    reward = al.real(al.trace(al.product(al.adjoint(X), linear)))
    return al.subtract(al.product(al.TWO, reward), _form(X, curvature))


def _form(X: Node, middle: Node) -> Node:
    return al.real(al.trace(al.sandwich(al.adjoint(X), middle)))
