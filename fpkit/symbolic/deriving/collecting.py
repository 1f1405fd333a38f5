"""Collect a weighted sum of bounds in each variable X, as 2 Re tr(Xᴴ Λ) − tr(Xᴴ L X) + const."""

from collections import Counter, defaultdict
from typing import NamedTuple

from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.bounding import Bounding, emphasis, receiver
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Index, Node, SymbolFamily, meaning_of
from fpkit.symbolic.deriving.slicing import columns_of, take
from fpkit.symbolic.deriving.terms import PrintedTerm, grams_of


class WeightedPart(NamedTuple):
    """`side * weight * node` stands in the sum that is maximised. The weight has no variables."""

    node: Node
    side: int
    weight: Node


class Map(NamedTuple):
    """`left · X + offset`, or `left · diag(X) · right + offset`, for a variable or a block X."""

    left: Node
    target: Node
    right: Node | None = None
    offset: Node = al.ZERO


class Coefficients(NamedTuple):
    """One variable's or block's Λ and L. For a power p, X is √p."""

    target: Node
    linear: Node
    curvature: Node


def whole_of(target: Node) -> Node:
    """The variable of a block or of an entry."""
    if target.role == "block":
        return target.detail.meaning.args[0]
    return target.args[0] if target.op == "entry" else target


class Collecting:
    """`implicit` holds the ids of the variables that enter in a way that has no short formula."""

    def __init__(self, parts: list[WeightedPart], bounding: Bounding, names: Names) -> None:
        self.names, self.bounding = names, bounding
        self.implicit: set[int] = set()
        self.is_power = False
        self._linear: dict[Node, list[Node]] = defaultdict(list)
        self._curvature: dict[Node, list[Node]] = defaultdict(list)
        self._blocks: dict[Node, list[Node]] = defaultdict(list)
        for family in names.families:
            for block in family.members.values() if family.role == "block" else ():
                self._blocks[whole_of(block)].append(block)
        terms = [bounding.terms.of.get(part.node) for part in parts]
        has_powers = any(term and term.quotient is not None for term in terms)
        for node, side, weight in sorted(parts, key=lambda part: part.node.is_affine):
            term = bounding.terms.of.get(node)
            fits = term and term.is_simple and has_powers == (term.quotient is not None)
            if term and fits and side > 0 and node.is_scalar:
                (self._power_term if has_powers else self._term)(term, weight)
            elif side and node.op == "energy" and node.args[0].is_affine and not has_powers:
                factor = node.args[0]
                if side > 0:
                    self._reward(factor, al.product(weight, bounding.held(factor)))
                else:
                    self._cost([(al.ONE, factor)], weight, al.ONE, al.ONE)
            elif self.is_power and side < 0 and (prices := _powers(node)):
                for gain, power in prices:
                    self._curvature[power].append(al.product(weight, gain))
            else:
                self.implicit |= node.variables

    def quadratics(self) -> list[Coefficients]:
        """With symbols for Λ and L, for each family of variables that has a formula for them."""
        variables = dict.fromkeys(map(whole_of, [*self._linear, *self._curvature]))
        by_family: dict[SymbolFamily, list[Node]] = defaultdict(list)
        for variable in variables:
            by_family[variable.detail.family].append(variable)
        return [
            quadratic
            for members in by_family.values()
            if not any(variable.variables & self.implicit for variable in members)
            for quadratic in self._quadratics(sorted(members, key=lambda x: x.detail.index))
        ]

    def _quadratics(self, variables: list[Node]) -> list[Coefficients]:
        linear, curvature = self.names.family("Λ", "held"), self.names.family("L", "held")
        shared = not any(
            x in self._curvature for v in variables for x in self._targets(v) if x != v
        )
        rank = max(len(_index(target)) for v in variables for target in self._targets(v))
        found = []
        for variable in variables:
            for target in self._targets(variable):
                own = target if not shared else variable
                rewards = list(self._linear[target])
                if target.role == "block":
                    columns = target.detail.meaning.detail[1]
                    rewards += [columns_of(share, columns) for share in self._linear[variable]]
                costs = self._curvature[own] + self._curvature[variable] * (own != variable)
                order = target.shape[0]
                sums = [
                    al.add(al.zeros(target.shape), *rewards),
                    al.add(al.zeros((order, order)), *costs),
                ]
                sums = sums if target.is_complex else list(map(al.real, sums))
                places = (
                    (*_index(target), 0)[:rank],
                    _index(own) if shared else (*_index(own), 0)[:rank],
                )
                symbols = linear.define(places[0], sums[0]), curvature.define(places[1], sums[1])
                found.append(Coefficients(target, *symbols))
        return found

    def _targets(self, variable: Node) -> list[Node]:
        if self.is_power and not variable.is_scalar:
            return [take(variable, range(k, k + 1), range(1)) for k in range(variable.shape[0])]
        return self._blocks[variable] or [variable]

    def _term(self, term: PrintedTerm, weight: Node) -> None:
        Y, C = receiver(term), emphasis(term)
        self._reward(term.A, al.product(weight, Y, C))
        if (grams := grams_of(term.B)) is None:
            self.implicit |= term.B.variables
        else:
            self._cost(grams + [(al.ONE, term.A)] * (term.kind.name == "rate"), weight, Y, C)

    def _reward(self, factor: Node, partner: Node) -> None:
        """2 Re tr(partnerᴴ factor)."""
        for left, target, right, _ in self._maps(factor):
            self._linear[target].append(_pulled_back(left, partner, right))

    def _cost(self, grams: list[tuple[Node, Node]], scale: Node, Y: Node, C: Node) -> None:
        """−Σ w tr(Zᴴ M Z) over the pairs (w, Z), where M is `scale` times Y C Yᴴ."""
        middle = al.product(scale, al.sandwich(Y, C))

        def around(left: Node) -> Node:
            return al.product(scale, al.sandwich(al.product(left, Y), C))

        targets: dict[tuple[Node, Node], list[Node]] = defaultdict(list)
        for weight, factor in grams:
            for left, target, right, offset in self._maps(factor):
                if right is None:
                    targets[weight, left].append(target)
                else:
                    share = al.entrywise(around(al.adjoint(left)), al.transpose(al.gram(right)))
                    self._curvature[target].append(al.product(weight, share))
                if not al.is_zero(offset):
                    pull = _pulled_back(left, al.product(weight, middle, offset), right)
                    self._linear[target].append(al.negative(pull))
        for (weight, left), own in targets.items():
            share, counts = al.product(weight, around(al.adjoint(left))), Counter(own)
            for variable in dict.fromkeys(map(whole_of, own)):
                blocks = self._blocks[variable]
                while blocks and all(counts[block] for block in blocks):
                    counts.subtract(blocks)
                    counts[variable] += 1
            for target in counts.elements():
                self._curvature[target].append(share)

    def _power_term(self, term: PrintedTerm, weight: Node) -> None:
        """w (1 + γ) (2 y √a − y² (a + b)), where a is one power and b is a sum of them."""
        assert term.quotient is not None
        signal, noise = _powers(term.quotient), _powers(term.B)
        is_plain = len(al.summands(meaning_of(term.quotient))) == 1
        if not signal or noise is None or not is_plain:
            self.implicit |= term.A.variables | term.B.variables
            return
        self.is_power = True
        y, scale = receiver(term), al.product(weight, emphasis(term))
        ((gain, power),) = signal
        self._linear[power].append(al.product(scale, y, al.power(gain, 0.5)))
        for gain, power in noise + signal * (term.kind.name == "rate"):
            self._curvature[power].append(al.product(scale, al.energy(y), gain))

    def _maps(self, factor: Node) -> list[Map]:
        """The factor as a function of each variable in it, with the others held."""
        factor = meaning_of(factor)
        found = {variable: _map(factor, variable) for variable in sorted(factor.variables)}
        maps = [x for x in found.values() if x is not None]
        coupled = any(
            x.offset.variables - x.left.variables - (x.right or al.ONE).variables for x in maps
        )
        self.implicit |= {variable for variable, x in found.items() if x is None or coupled}
        return maps


def _index(target: Node) -> Index:
    if target.op == "entry":
        return *_index(target.args[0]), target.detail[0]
    return target.detail.index if len(target.detail.family.members) > 1 else ()


def _pulled_back(left: Node, partner: Node, right: Node | None) -> Node:
    if right is None:
        return al.product(al.adjoint(left), partner)
    return al.diagonal(al.product(al.adjoint(left), partner, al.adjoint(right)))


def _powers(node: Node) -> list[tuple[Node, Node]] | None:
    """Pairs (gain, power) if the node is a constant plus their products."""
    pairs = []
    for sign, gain, power in map(al.split, al.summands(meaning_of(node))):
        if power.variables:
            variable = whole_of(power)
            if sign < 0 or variable.role != "variable" or variable.shape[1] > 1:
                return None
            pairs.append((gain, power))
    return pairs


def _map(node: Node, variable: int) -> Map | None:
    if node.role in ("variable", "block"):
        return Map(al.identity(node.shape[0]), node)
    if node.op == "diag" and node.args[0].role == "variable":
        unit = al.identity(node.shape[0])
        return Map(unit, node.args[0], unit)
    holders = [k for k, part in enumerate(node.args) if variable in part.variables]
    if len(holders) != 1 or node.op not in ("add", "mul", "dot"):
        return None
    before, after = node.args[: holders[0]], node.args[holders[0] + 1 :]
    if (inner := _map(node.args[holders[0]], variable)) is None:
        return None
    if node.op == "add":
        return inner._replace(offset=al.add(inner.offset, *before, *after))
    if inner.right is None and not all(part.is_scalar for part in after):
        return None
    offset = inner.offset if al.is_zero(inner.offset) else al.product(*before, inner.offset, *after)
    if inner.right is None:
        return Map(al.product(*before, *after, inner.left), inner.target, None, offset)
    return Map(
        al.product(*before, inner.left), inner.target, al.product(inner.right, *after), offset
    )
