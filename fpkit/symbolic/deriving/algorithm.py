"""The step in the variables, for each of the solver's methods."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.collecting import Coefficients, whole_of
from fpkit.symbolic.deriving.lifting import Call
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Node, SymbolFamily
from fpkit.symbolic.deriving.weighting import free_symbol


def _largest_eigenvalue(matrix: cp.Expression) -> float:
    return np.linalg.eigvalsh(np.atleast_2d(matrix.value))[-1]


_CEILINGS: dict[str, Callable[[Node], Node]] = {
    "eigenvalue": lambda L: Node(
        "call", [L], detail=Call("λ_max", None, _largest_eigenvalue), is_complex=False
    ),
    "frobenius": lambda L: al.power(al.energy(L), 0.5),
    "trace": lambda L: al.real(al.trace(L)),
}


def collected(quadratic: Coefficients, is_power: bool) -> Node:
    """2 Re tr(Xᴴ Λ) − tr(Xᴴ L X)."""
    X, linear, curvature = quadratic
    X = al.power(X, 0.5) if is_power else X
    reward = al.real(al.trace(al.product(al.adjoint(X), linear)))
    return al.subtract(al.product(al.TWO, reward), _form(X, curvature))


def _form(X: Node, middle: Node) -> Node:
    return al.real(al.trace(al.sandwich(al.adjoint(X), middle)))


def _is_budget(relation: Node) -> bool:
    parts = (al.split(summand)[2] for summand in al.summands(relation.args[0]))
    squared = (part.args[0] if part.op == "power" else part for part in parts)
    return relation.detail == "≤" and all(
        x.op == "energy" and x.args[0].role in ("variable", "block") for x in squared
    )


class Moves:
    """The closed-form updates. Variables that share a budget share η and λ."""

    def __init__(
        self, quadratics: list[Coefficients], sets: list[Node], names: Names, is_power: bool
    ) -> None:
        self.quadratics, self.names, self.is_power = quadratics, names, is_power
        self.sets = sets
        self.is_coupled = is_power or any(len(relation.variables) > 1 for relation in sets)
        self.families: dict[tuple[str, SymbolFamily | None], SymbolFamily] = {}
        self._ceiling: Node | None = None

    def exact(self) -> list[Node]:
        """X ← (L + η I)⁻¹ Λ."""
        moves = []
        for X, linear, curvature in self.quadratics:
            sets = [relation for relation in self.sets if relation.variables & X.variables]
            is_ball = bool(sets) and all(map(_is_budget, sets)) and not self.is_power
            note = (
                "the least number ≥ 0 that meets the budget"
                if is_ball
                else "a shift ≥ 0 that the solver chooses"
            )
            note = "the price of a total budget, or else 0" if self.is_power else note
            owner = None if self.is_coupled else linear.detail.family
            index = () if self.is_coupled else whole_of(X).detail.index
            eta = free_symbol(self._family("η", owner, "free", note), index, 0.0)
            shifted = al.add(curvature, al.product(eta, al.identity(X.shape[0])))
            best = al.product(al.inverse(shifted), linear)
            moves.append(self._move(X, best, is_projected=bool(sets) and not is_ball))
        return moves

    def projected(self, rule: str) -> list[Node]:
        """X ← 𝒫(Z + (Λ − L Z) / λ)."""
        moves = []
        for quadratic in self.quadratics:
            Z, ceiling = self._anchor(quadratic), self._lambda(quadratic.curvature, rule)
            slope = al.subtract(quadratic.linear, al.product(quadratic.curvature, Z))
            ahead = al.add(Z, al.product(al.power(ceiling, -1), slope))
            moves.append(self._move(quadratic.target, ahead, is_projected=True))
        return moves

    def loss(self, rule: str) -> Node:
        """Σ tr((X − Z)ᴴ (λ I − L) (X − Z)), which the nonhomogeneous transform gives up."""
        parts = []
        for quadratic in self.quadratics:
            change = al.subtract(self._unknown(quadratic), self._anchor(quadratic))
            flat = al.product(self._lambda(quadratic.curvature, rule), al.identity(change.shape[0]))
            parts.append(_form(change, al.subtract(flat, quadratic.curvature)))
        return al.add(*parts)

    def _unknown(self, quadratic: Coefficients) -> Node:
        return al.power(quadratic.target, 0.5) if self.is_power else quadratic.target

    def _move(self, X: Node, best: Node, is_projected: bool) -> Node:
        best = Node("power", [best], detail=2.0) if self.is_power else best
        best = Node("call", [best], X.shape, Call("𝒫")) if is_projected else best
        return Node("relation", [X, best], detail="←")

    def _anchor(self, quadratic: Coefficients) -> Node:
        own = quadratic.linear.detail
        return self._family("Z", own.family, "held").define(own.index, self._unknown(quadratic))

    def _lambda(self, curvature: Node, rule: str) -> Node:
        def ceiling(L: Node) -> Node:
            return L if L.is_scalar else _CEILINGS[rule](L)

        if not self.is_coupled:
            own = curvature.detail
            return self._family("λ", own.family, "held").define(own.index, ceiling(curvature))
        if self._ceiling is None:
            each = dict.fromkeys(ceiling(quadratic.curvature) for quadratic in self.quadratics)
            self._ceiling = self._family("λ", None, "held").define((), al.function("max", *each))
        return self._ceiling

    def _family(
        self, letter: str, owner: SymbolFamily | None, role: str, note: str = ""
    ) -> SymbolFamily:
        if (letter, owner) not in self.families:
            self.families[letter, owner] = self.names.family(letter, role, note)
        return self.families[letter, owner]
