"""Turn the idioms of code into those of papers: "all less one's own" becomes "all the others"."""

from collections import defaultdict
from itertools import pairwise

from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Node, SymbolFamily, nodes_in
from fpkit.symbolic.deriving.slicing import columns_of, take

#: Beyond this length a row times a vector is not written as a sum over the vector's entries.
LONGEST_ROW = 128


def tidied(roots: list[Node], names: Names) -> list[Node]:
    cuts = _column_cuts(roots)
    roots = list(map(al.rewriting(lambda node: _cancelled(node, cuts)), roots))
    blocks = _blocks(_column_cuts(roots), names)
    by_entry = {x.args[0] for x in nodes_in(roots) if x.op == "entry" and not x.is_complex}

    def change(node: Node) -> Node:
        if node.op == "dot" and node.is_scalar and len(node.args) == 2:
            row, vector = node.args
            if vector in by_entry and not row.variables and vector.shape[0] <= LONGEST_ROW:
                steps = [range(k, k + 1) for k in range(vector.shape[0])]
                pairs = ((columns_of(row, k), take(vector, k, range(1))) for k in steps)
                return al.add(*(al.product(*pair) for pair in pairs))
        return blocks.get(node) or _cancelled(node, {})

    return list(map(al.rewriting(change), roots))


def _column_cuts(roots: list[Node]) -> dict[Node, list[range]]:
    """For each variable whose slices are different blocks of columns, all its blocks."""
    slices: dict[Node, set[range]] = defaultdict(set)
    for node in nodes_in(roots):
        whole = node.args[0] if node.op == "slice" else None
        if whole and whole.role == "variable" and node.shape[0] == whole.shape[0]:
            slices[whole].add(node.detail[1])
    cuts = {}
    for variable, taken in slices.items():
        ends = {0, variable.shape[1], *(end for span in taken for end in (span.start, span.stop))}
        blocks = [range(*pair) for pair in pairwise(sorted(ends))]
        if taken <= set(blocks):
            cuts[variable] = blocks
    return cuts


def _blocks(cuts: dict[Node, list[range]], names: Names) -> dict[Node, Node]:
    """A symbol for each block, under its variable's letter with one index more."""
    families: dict[SymbolFamily, SymbolFamily] = {}
    symbols = {}
    for variable, spans in cuts.items():
        if variable.shape[0] > 1:
            whole = variable.detail.family
            if whole not in families:
                families[whole] = names.exactly(whole.name, "block")
            index = variable.detail.index if len(whole.members) > 1 else ()
            for k, span in enumerate(spans):
                block = columns_of(variable, span)
                symbols[block] = families[whole].define((*index, k), block)
    return symbols


def _cancelled(node: Node, cuts: dict[Node, list[range]]) -> Node:
    """A sum without the summands that it subtracts again, grams of some columns too."""
    if node.op != "add":
        return node
    parts = list(node.args)
    for part in [x for x in node.args if x.variables and al.MINUS in al.factors(x)]:
        own = al.negative(part)
        for position, other in enumerate(parts):
            if (rest := [] if other == own else _without(other, own, cuts)) is not None:
                if len(parts) + len(rest) > 2 or node.is_scalar:
                    parts[position : position + 1] = rest
                    parts.remove(part)
                break
    return al.add(*parts)


def _without(total: Node, own: Node, cuts: dict[Node, list[range]]) -> list[Node] | None:
    """The grams of the other columns, if `own` is the gram of some columns of `total`."""
    if total.op != own.op or not own.variables <= total.variables:
        return None
    (sign, weight, whole), (_, same, part) = al.split(total), al.split(own)
    if sign < 0 or weight != same or whole.op != part.op or whole.op not in ("gram", "energy"):
        return None
    whole, part = whole.args[0], part.args[0]
    if part.shape[0] == 1 and whole.shape[1] == 1:
        whole = al.transpose(whole)
    if whole.shape[0] != part.shape[0] or (total.is_scalar and part.shape[0] > 1):
        return None
    width, count = part.shape[1], whole.shape[1]
    even = [range(k, min(k + width, count)) for k in range(0, count, width)]
    last = al.links(al.factors(al.summands(whole)[0])[-1])[-1]
    for spans in (cuts.get(last, []), even):
        pieces = [columns_of(whole, span) for span in spans]
        if part in pieces:
            pieces.remove(part)
            return [al.product(weight, al.gram(piece)) for piece in pieces]
    for start in range(count - width + 1):
        if columns_of(whole, range(start, start + width)) == part:
            spans = [span for span in (range(start), range(start + width, count)) if span]
            return [al.product(weight, al.gram(columns_of(whole, span))) for span in spans]
    return None
