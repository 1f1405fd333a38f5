"""A derivation's statements as the source of a Python module."""

import builtins
import inspect
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator

import sympy as sp

from fpkit.symbolic.families import ForAll, Maximum, Minimum, ranging
from fpkit.symbolic.printing import routines
from fpkit.symbolic.printing.layout import INDENT, WIDTH, bracketed, broken
from fpkit.symbolic.printing.python import SYMBOLS, Cvxpy, Identifiers, NumPy, symbols_in
from fpkit.symbolic.statements import Legend, Statement
from fpkit.symbolic.translating.bindings import indices_of, owner

_ROUTINES = {
    name: routine
    for name, routine in vars(routines).items()
    if inspect.isfunction(routine) and routine.__module__ == routines.__name__
}
#: Each import, after what shows that it is needed.
_IMPORTS = {
    "warnings.": "import warnings",
    "@cache": "from functools import cache",
    "Any": "from typing import Any",
    "\n": "",
    "cp.": "import cvxpy as cp",
    "np.": "import numpy as np",
    "scipy.": "import scipy.linalg\nimport scipy.optimize",
}
_OWN_NAMES = "cp np data start iterations history found objective subproblem names name index"
_RESERVED = [*_OWN_NAMES.split(), "constraints", "slacks", "misses", "bound", "_", "solve"]
_SOLVE = '''def solve(data, start, iterations):
    """Returns the variables by name, and the objective at the start and after each iteration.

    `data` holds the arrays by their printed names, and `start` a feasible value for each variable.
    """'''


class Module:
    """An abbreviation is worked out where it is next needed, after what it holds has changed."""

    def __init__(self, statements: list[Statement], legend: Legend) -> None:
        self.legend = legend
        self.names = Identifiers([*_RESERVED, *_ROUTINES, *vars(builtins)])
        self.numpy = NumPy(self.names, legend)
        for symbol in [*legend.variables, *legend.data, *legend.spans]:  # the user's letters first
            _ = self.names[symbol]
        self.steps = [x for x in statements if x.name in ("start", "step", "again")]
        self.definitions: dict[sp.Basic, list[Statement]] = defaultdict(list)
        for line in statements:
            if line.name in ("=", "maximise", "minimise"):
                self.definitions[owner(line.args[1])].append(line)
        self.objective = next(x.args[1] for x in statements if x.name in ("maximise", "minimise"))
        self._holds: dict[sp.Basic, set[sp.Basic]] = {}
        self._used: set[sp.Basic] = set()

    def source(self) -> str:
        variables = ", ".join(self.names[symbol] for symbol in self.legend.variables)
        value = f"objective({variables})"
        body = [*self._variables(), "", f"{INDENT}def objective({variables}):"]
        body += self._needed(self.objective, self.numpy, set(), 2 * INDENT)
        body += [f"{2 * INDENT}return {self.numpy.of(self.objective)}", ""]
        body += self._steps([x for x in self.steps if x.name == "start"], INDENT)
        body += [f"{INDENT}history = [{value}]", f"{INDENT}for _ in range(iterations):"]
        body += self._steps([x for x in self.steps if x.name != "start"], 2 * INDENT)
        body += [f"{2 * INDENT}history.append({value})", "", *self._found()]
        data = [
            f"{INDENT}{self.names[symbol]} = data[{name!r}]"
            for symbol, (name, _) in self.legend.data.items()
            if symbol in self._used
        ]
        parts = ["\n".join([_SOLVE, *data, *body]) + "\n"]
        for part in parts:  # which grows, since routines call others
            called = (x for name, x in _ROUTINES.items() if re.search(rf"(?<![\w.]){name}\(", part))
            parts += [source for source in map(inspect.getsource, called) if source not in parts]
        text = "\n\n".join(parts)
        imports = "\n".join(line for sign, line in _IMPORTS.items() if sign in text)
        return (
            f'"""A minorisation-maximisation algorithm, step by step."""\n\n{imports}\n\n\n{text}'
        )

    def _variables(self) -> Iterator[str]:
        for symbol, (names, kind) in self.legend.variables.items():
            if isinstance(names, str):
                yield f"{INDENT}{self.names[symbol]} = as_variable(start[{names!r}], {kind})"
                continue
            yield f"{INDENT}{self.names[symbol]}_names = {{"
            rows = [""]
            for entry in (f"{index!r}: {name!r}," for index, name in names.items()):
                if len(2 * INDENT + rows[-1] + entry) >= WIDTH:
                    rows.append("")
                rows[-1] += f" {entry}"
            yield from (2 * INDENT + row.strip() for row in rows)
            yield f"{INDENT}}}"
            value = f"{{index: as_variable(start[name], {kind}) {self._each_name(symbol)}}}"
            yield from broken(f"{self.names[symbol]} = {value}", INDENT)

    def _each_name(self, symbol: sp.Basic) -> str:
        return f"for index, name in {self.names[symbol]}_names.items()"

    def _found(self) -> Iterator[str]:
        yield f"{INDENT}found = dict(start)"
        for symbol, (names, _) in self.legend.variables.items():
            if isinstance(names, str):
                yield f"{INDENT}found[{names!r}] = {self.names[symbol]}"
            else:
                entries = f"name: {self.names[symbol]}[index] {self._each_name(symbol)}"
                yield f"{INDENT}found |= {{{entries}}}"
        yield f"{INDENT}for name in start:"
        yield f"{2 * INDENT}found[name] = np.reshape(found[name], np.shape(start[name]), order='F')"
        yield f"{INDENT}return found, np.real(history)"

    def _steps(self, steps: list[Statement], indent: str) -> Iterator[str]:
        fresh: set[sp.Basic] = set()
        for step in steps:
            number, words, *lines = step.args[1:]
            comment = f"{number}. {words.name.replace('`', '')}"
            yield from (f"{indent}# {x}" for x in textwrap.wrap(comment, WIDTH - len(indent) - 2))
            if step.name == "again":
                lines = list(self.steps[lines[0] - 1].args[3:])
            if lines[0].name in ("arg max", "arg min"):
                yield from self._subproblem(lines[0], [x.args[1] for x in lines[1:]], indent)
                fresh.clear()
            else:
                yield from self._updates(lines, fresh, indent)
            yield ""

    def _updates(self, lines: list[Statement], fresh: set[sp.Basic], indent: str) -> Iterator[str]:
        begun = set()
        for line in lines:
            head = symbol = line.args[1]
            while not isinstance(symbol, SYMBOLS):  # an entry or a slice
                symbol = symbol.args[0]
            changed = owner(symbol)
            if changed not in self.legend.variables and changed not in self.definitions:
                yield from self._needed(sp.Tuple(*line.args[2:]), self.numpy, fresh, indent)
                is_new = changed not in begun and changed not in symbols_in(line.args[2])
                yield from self._assigned(line, self.numpy, is_new, indent, copies=True)
                begun.add(changed)
                fresh -= {x for x in fresh if changed in self._held_in(x)}
                continue
            yield from self._needed(sp.Tuple(*line.args[1:]), self.numpy, fresh, indent)
            clauses = self.numpy.loops(self._letters(head), line.args[3])
            yield from (f"{indent}{depth * INDENT}{x}:" for depth, x in enumerate(clauses))
            target = self.numpy.of(head) + "[:]" * (head.is_Matrix and head is symbol)
            singular = NumPy(self.names, self.legend)
            singular.divide = "least_squares"
            value = singular.of(line.args[2])
            yield from bracketed(f"{target} = ", value, indent + len(clauses) * INDENT)
            fresh &= self.legend.blocks  # which are views, and so follow a change in place

    def _subproblem(self, line: Statement, relations: list[sp.Basic], indent: str) -> Iterator[str]:
        objective, is_convex, *unknowns = line.args[1:]
        moving = {x for x in self.definitions if not self._held_in(x).isdisjoint(unknowns)}
        printer = (Cvxpy if is_convex else NumPy)(self.names, self.legend, {*unknowns, *moving})
        variables, inner = ", ".join(self.names[x] for x in unknowns), indent + INDENT
        if objective in self.definitions:
            objective = self.definitions[objective][0].args[2]
        yield f"{indent}def subproblem({variables}):"
        yield from self._needed(sp.Tuple(objective, *relations), printer, set(), inner)
        write = _for_cvxpy if is_convex else _for_a_search
        yield from write(printer, objective, line.name == "arg max", relations, inner)
        targets = f"({variables},)" if len(unknowns) == 1 else variables
        yield ""
        step = "convex_step" if is_convex else "local_step"
        yield f"{indent}{targets} = {step}(subproblem, {variables})"

    def _needed(
        self, formula: sp.Basic, printer: NumPy, fresh: set[sp.Basic], indent: str
    ) -> Iterator[str]:
        """The definitions that the formula rests on, unless they are `fresh`."""
        self._used |= (symbols := symbols_in(formula))
        for symbol in [x for x in self.definitions if x in symbols]:
            if symbol not in fresh:
                fresh.add(symbol)
                for case, line in enumerate(self.definitions[symbol]):
                    yield from self._needed(sp.Tuple(*line.args[2:]), printer, fresh, indent)
                    yield from self._assigned(line, printer, not case, indent, copies=False)

    def _assigned(
        self, line: Statement, printer: NumPy, is_new: bool, indent: str, copies: bool
    ) -> list[str]:
        head, formula, condition = (*line.args[1:], sp.true)[:3]
        value = printer.of(formula)
        if copies and isinstance(formula, sp.MatrixSymbol | sp.MatrixSlice):
            value += ".copy()"
        if not (indices := indices_of(head)):
            return bracketed(f"{self.names[head]} = ", value, indent)
        key = ", ".join(map(printer.of, indices))
        clauses = printer.loops(self._letters(head), condition)
        entries = " ".join([f"({key}):" if indices[1:] else f"{key}:", value, *clauses])
        return broken(f"{self.names[head]} {'=' if is_new else '|='} {{{entries}}}", indent)

    def _letters(self, head: sp.Basic) -> list[sp.Basic]:
        """The indices that run, in the order in which they stand."""
        parts = [head] if isinstance(head, SYMBOLS) else head.args
        places = [x for part in parts for x in (indices_of(part) or [part])]
        letters = (x for place in places for x in sorted(symbols_in(place), key=str))
        return list(dict.fromkeys(x for x in letters if x in self.legend.spans))

    def _held_in(self, symbol: sp.Basic) -> set[sp.Basic]:
        """All that an abbreviation rests on."""
        if symbol not in self._holds:
            own = set().union(*(symbols_in(x.args[2]) for x in self.definitions.get(symbol, ())))
            self._holds[symbol] = own.union(*map(self._held_in, own))
        return self._holds[symbol]


def _each_relation(printer: NumPy, relations: list[sp.Basic]) -> Iterator[tuple[sp.Basic, str]]:
    """Each with the clauses of its comprehension."""
    for relation in relations:
        if isinstance(relation, ForAll):
            body, limits, condition = ranging(relation)
            yield body, " " + " ".join(printer.loops([limit[0] for limit in limits], condition))
        else:
            yield relation, ""


def _for_cvxpy(
    printer: NumPy, objective: sp.Basic, is_gain: bool, relations: list[sp.Basic], indent: str
) -> Iterator[str]:
    yield from bracketed("bound = ", printer.of(objective), indent)
    yield f"{indent}constraints = []"
    for body, clauses in _each_relation(printer, relations):
        text = (
            f"{printer.of(body.args[1], 1)} >> 0"
            if isinstance(body, Statement)
            else printer.of(body)
        )
        yield from broken(f"constraints += [{text}{clauses}]", indent)
    goal = "cp.Maximize" if is_gain else "cp.Minimize"
    yield f"{indent}return cp.Problem({goal}(bound), constraints)"


def _for_a_search(
    printer: NumPy, objective: sp.Basic, is_gain: bool, relations: list[sp.Basic], indent: str
) -> Iterator[str]:
    """The parts of a minimum stay apart, so that each is smooth."""

    def signed(node: sp.Basic) -> str:
        return printer.of(node) if is_gain else f"-{printer.of(node, 2)}"

    over, plain = (Minimum, sp.Min) if is_gain else (Maximum, sp.Max)
    parts = objective.args if isinstance(objective, plain) else [objective]
    lists = (f"[{printer.each(x, signed) if isinstance(x, over) else signed(x)}]" for x in parts)
    yield from bracketed("bound = ", " + ".join(lists), indent)
    yield f"{indent}slacks, misses = [], []"
    for body, clauses in _each_relation(printer, relations):
        if isinstance(body, Statement):
            text = f"np.linalg.eigvalsh({printer.of(body.args[1])})"
        else:
            large, small = body.args[:: -1 if isinstance(body, sp.Le) else 1]
            text = f"{printer.of(large)} - {printer.of(small, 1)}"
        name = "misses" if isinstance(body, sp.Eq) else "slacks"
        yield from broken(f"{name} += [{text}{clauses}]", indent)
    yield f"{indent}return bound, slacks, misses"
