"""Say what each index, set, variable and datum of a derivation is."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp

from fpkit.errors import MissingValueError
from fpkit.expressions.describe import describe
from fpkit.linalg import Array
from fpkit.symbolic.deriving.algebra import value_of
from fpkit.symbolic.deriving.nodes import Index, Node, SymbolFamily
from fpkit.symbolic.deriving.rolling import Rolling, as_array
from fpkit.symbolic.statements import Legend, Statement, quoted
from fpkit.symbolic.translating.bindings import indices_of, owner

#: Up to this many numbers or sets are listed. More are left to the bindings.
LISTED = 8
_ATTRIBUTES = {"hermitian": "Hermitian", "symmetric": "symmetric", "diag": "diagonal"}


def notation(rolling: Rolling) -> list[Statement]:
    written = [family for family in rolling.names.families if family in rolling.written]
    lines = [
        Statement(":", _general(rolling.written[x]), _words(x, rolling.names.families))
        for x in written
        if x.role in _KINDS
    ]
    lines += [line for x in written if x.role == "block" for line in rolling.definitions(x)]
    return [*lines, *_indices(rolling)]


def legend(rolling: Rolling) -> Legend:
    """The same, for the printer of code."""
    ranges, written = rolling.ranges, rolling.written
    found = Legend(ranges.spans, {}, {}, set(), {f: x.code for x, f in rolling.functions.items()})
    known: list[str] = []
    for family in (family for family in rolling.names.families if family in written):
        symbol, members = owner(written[family]), family.members
        if family.role in ("data", "parameter"):
            found.data[symbol] = family.name, partial(_present_values, members)
        elif family.role == "block":
            found.blocks.add(symbol)
        elif family.role == "opaque":
            words = _words(family, rolling.names.families)
            return found._replace(obstacle=f"{family.name} is {words}, which has no formula here.")
        elif family.role == "variable":
            names = {_key(k): x.detail.meaning.variables()[0].name() for k, x in members.items()}
            kind = "complex" if any(x.is_complex for x in members.values()) else "float"
            known += names.values()
            found.variables[symbol] = names if len(names) > 1 else known[-1], kind
    for number, (base, table) in enumerate((ranges.sets | ranges.tables | ranges.sizes).items()):
        found.data[base] = f"{base.name}{number}" if base in ranges.sizes else base.name, table.copy
    if twice := [name for name, count in Counter(known).items() if count > 1]:
        return found._replace(
            obstacle=f"Give the variables called {twice[0]} different names, as the start needs."
        )
    return found


def _key(index: Index) -> int | Index:
    return index[0] if len(index) == 1 else index


def _present_values(members: dict[Index, Node]) -> Any:
    """One array, with zeros for the members that are not used, or a dictionary if they differ."""
    values = {}
    for index, member in members.items():
        if (value := value_of(member)) is None:
            name = member.detail.family.name
            raise MissingValueError(f"The parameter {name} has no value. Set its .value first.")
        value = np.array(value, complex if member.is_complex else float)
        values[index] = value[0, 0] if member.is_scalar else value
    if len(values) == 1:
        return next(iter(values.values()))
    if len({(value.shape, value.dtype) for value in values.values()}) > 1:
        return {_key(index): value for index, value in values.items()}
    return as_array(values)


def _indices(rolling: Rolling) -> Iterator[Statement]:
    ranges = rolling.ranges
    for span in dict.fromkeys(ranges.spans.values()):
        first, *others = (letter for letter, own in ranges.spans.items() if own == span)
        also = (
            f", as {'does' if len(others) == 1 else 'do'} " + quoted(*map(str, others))
            if others
            else ""
        )
        yield Statement(":", first, f"runs from {span[0]} to {span[-1]}{also}")
    for base, table in ranges.sets.items():
        if base.name.startswith("𝒮"):
            words = "the indices " + _listed(
                [str(x[0] if len(x) == 1 else tuple(x)) for x in np.argwhere(table).tolist()]
            )
        else:
            rows = table.reshape(-1, table.shape[-1])
            words = f"the set{'s' * (len(rows) > 1)} " + _listed(list(map(_set, rows)))
        yield Statement(":", ranges.written[base], words)
    for base, table in ranges.tables.items():
        yield Statement(
            ":", ranges.written[base], "the whole numbers " + _listed(list(map(str, table.flat)))
        )


def _set(members: Array) -> str:
    numbers = np.flatnonzero(members).tolist()
    is_run = len(numbers) > 3 and numbers[-1] - numbers[0] == len(numbers) - 1
    return (
        "{"
        + _listed([str(x) for x in ([numbers[0], "…", numbers[-1]] if is_run else numbers)])
        + "}"
    )


def _listed(items: list[str]) -> str:
    return ", ".join(items if len(items) <= LISTED else [*items[: LISTED - 2], "…", items[-1]])


def _general(symbol: sp.Basic) -> sp.Basic:
    """With its indices if they are letters, and otherwise without."""
    if all(index.is_Symbol for index in indices_of(symbol)):
        return symbol
    name = owner(symbol).name
    return sp.MatrixSymbol(name, *symbol.shape) if symbol.is_Matrix else sp.Symbol(name)


def described(node: cp.Expression | cp.Constraint, families: list[SymbolFamily]) -> str:
    """In CVXPY's words."""
    return in_our_letters(describe(node, 4), families)


def in_our_letters(text: str, families: list[SymbolFamily]) -> str:
    """With our letters for the leaves that have no name in CVXPY."""
    letters = {
        member.detail.meaning.name(): family.name
        + "".join(map(str, index)) * (len(family.members) > 1)
        for family in families
        for index, member in family.members.items()
        if family.role in ("variable", "parameter")
    }
    return re.sub(r"\b(var|param)\d+", lambda x: letters.get(x[0], x[0]), text)


def _words(family: SymbolFamily, families: list[SymbolFamily]) -> str:
    members = [family.members[index] for index in sorted(family.members)]
    first, plural = members[0], "s" * (len(members) > 1)
    if family.role == "free":
        return family.note
    if family.role == "opaque":
        return f"CVXPY's {described(first.detail.meaning, families)}" + ", and the like" * len(
            plural
        )
    if family.role == "data" and first.is_scalar and len(members) <= LISTED:
        values = (np.asarray(value_of(member)).item() for member in members)
        return f"the number{plural} " + _listed(
            [f"{value:.4g}".replace("e+", "e") for value in values]
        )
    shapes = {member.shape for member in members}
    field = "complex" if any(member.is_complex for member in members) else "real"
    attributes = getattr(first.detail.meaning, "attributes", {})
    field = next((word for key, word in _ATTRIBUTES.items() if attributes.get(key)), field)
    size = "" if first.is_scalar else " of various sizes"
    if size and len(shapes) == 1:
        size = " of size {}×{}".format(*first.shape)
    kind = _KINDS[family.role]
    return f"{field} {kind}{plural * (kind != 'data')}{size}"


_KINDS = {
    "variable": "variable",
    "parameter": "parameter",
    "data": "data",
    "opaque": "",
    "free": "",
}
