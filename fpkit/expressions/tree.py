"""One pass over a CVXPY tree: its leaves, its limits, and which parts are constant or affine."""

from collections.abc import Iterable, Iterator
from math import prod

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.diag import diag_vec
from cvxpy.expressions.leaf import Leaf
from scipy.sparse import issparse

from fpkit.errors import DataError, LimitError, MissingValueError
from fpkit.expressions.data import Data
from fpkit.expressions.describe import describe
from fpkit.expressions.nodes import sides_of
from fpkit.expressions.vetted import (
    Role,
    check_constraint,
    check_unknown,
    check_variable,
    role_of,
    settings_of,
)
from fpkit.linalg import energy

MAX_DEPTH = 200
MAX_NODES = 5_000_000
#: The most entries in any one array that the model holds or implies.
MAX_ENTRIES = 50_000_000

CONSTANT, AFFINE, NONLINEAR = range(3)

_PLAIN = frozenset({Role.ADDITIVE, Role.MULTILINEAR, Role.QUOTIENT, Role.NONLINEAR})


def post_order(roots: Iterable[cp.Expression], seen: set[int]) -> Iterator[cp.Expression]:
    """Each node not in `seen` once, after its arguments, without recursion."""
    stack = [(None, iter(roots))]
    while stack:
        parent, children = stack[-1]
        for node in children:
            if id(node) not in seen:
                seen.add(id(node))
                if node.args:
                    stack.append((node, iter(node.args)))
                    break
                yield node
        else:
            stack.pop()
            if parent is not None:
                yield parent


def is_diagonal(node: cp.Expression) -> bool:
    """Whether the node is diag(θ) or its adjoint, which a product never needs in full."""
    while type(node) in (cp.conj, cp.transpose):
        node = node.args[0]
    return type(node) is diag_vec and not node.k


class Tree:
    """What is known of a problem's expressions. Nodes built later are classified on demand."""

    def __init__(self, roots: list[cp.Expression]) -> None:
        self.roots: list[cp.Expression] = []
        self.data = Data()
        self.variables: list[cp.Variable] = []
        self.parameters: list[cp.Parameter] = []
        self.constants: list[cp.Constant] = []
        self.nonlinear: list[cp.Expression] = []  # arguments first
        #: By id, the atoms whose matrix a bound has searched for curvature of the wrong sign.
        self.convex_matrices: dict[int, cp.Expression] = {}
        self._nodes: list[cp.Expression] = []  # keeps the ids below in use
        self._seen: set[int] = set()
        self._degrees: dict[int, int] = {}
        self._factored: set[int] = set()
        self._factors: dict[int, frozenset[int] | None] = {}
        self.add(roots)

    @classmethod
    def of(cls, objective: cp.Expression, constraints: list[cp.Constraint]) -> "Tree":
        for constraint in constraints:
            check_constraint(constraint)
        return cls([objective, *sides_of(constraints)])

    @property
    def size(self) -> int:
        """The number of distinct nodes."""
        return len(self._nodes)

    def degree(self, node: cp.Expression) -> int:
        """CONSTANT, AFFINE or NONLINEAR."""
        if id(node) not in self._degrees:
            for new in post_order([node], self._seen):
                self._classify(new, role_of(new.__class__))
        return self._degrees[id(node)]

    def is_constant(self, node: cp.Expression) -> bool:
        return self.degree(node) == CONSTANT

    def is_affine(self, node: cp.Expression) -> bool:
        return self.degree(node) <= AFFINE

    def is_linear_atom(self, node: cp.Expression) -> bool:
        """Whether the atom is linear in those of its arguments that are not constant."""
        return self._is_linear(role_of(node.__class__), [self.degree(arg) for arg in node.args])

    def is_product(self, node: cp.Expression) -> bool:
        """Whether the atom multiplies two arguments that both hold variables."""
        return role_of(node.__class__) is Role.MULTILINEAR and not self.is_linear_atom(node)

    def factors(self, root: cp.Expression) -> frozenset[int] | None:
        """The ids of the node's variables, if it is affine in each while the others are held."""
        if id(root) not in self._factors:
            self.degree(root)
            for node in post_order([root], self._factored):
                self._factors[id(node)] = self._factors_of(node)
        return self._factors[id(root)]

    def unfactored(self, node: cp.Expression) -> cp.Expression | None:
        """The smallest part of a node that is not affine in each variable, if there is one."""
        if self.factors(node) is not None:
            return None
        while culprits := [arg for arg in node.args if self.factors(arg) is None]:
            node = culprits[0]
        return node

    def _factors_of(self, node: cp.Expression) -> frozenset[int] | None:
        if self.is_constant(node) or not node.args:
            return frozenset([node.id] if isinstance(node, cp.Variable) else [])
        parts = [self._factors[id(argument)] for argument in node.args]
        moving = [part for part in parts if part]
        if None in parts or not (self.is_linear_atom(node) or self.is_product(node)):
            return None
        together = frozenset[int]().union(*moving)
        shared = self.is_product(node) and len(together) < sum(map(len, moving))
        return None if shared else together

    def check_parameters(self) -> None:
        """Refuse parameters that have no value, or one that is not finite."""
        for parameter in self.parameters:
            if parameter.value is None:
                raise MissingValueError(
                    f"The parameter {parameter.name()} in {self._context(parameter)} has no "
                    "value. Set its .value before solving."
                )
            self._check_finite(parameter)

    def add(self, roots: list[cp.Expression]) -> None:
        """Take in expressions that the user wrote, and refuse those that cannot be read."""
        self.roots += roots
        depths, known = dict[int, int](), len(self.constants)
        for node in post_order(roots, self._seen):
            role = role_of(node.__class__)
            degree = self._classify(node, role)
            if degree == NONLINEAR:
                self.nonlinear.append(node)
            if role not in _PLAIN:
                self._admit(node, role, degree != CONSTANT)
            depth = 0
            for argument in node.args:
                if (below := depths.get(id(argument), 0)) >= depth:
                    depth = below + 1
            depths[id(node)] = depth
            is_huge = prod(node.shape) > MAX_ENTRIES and not is_diagonal(node)
            if depth > MAX_DEPTH or is_huge or len(depths) > MAX_NODES:
                raise _past_a_limit(node, depth)
        for constant in self.constants[known:]:
            self._check_finite(constant)

    def _admit(self, node: cp.Expression, role: Role, has_variables: bool) -> None:
        if role is Role.CONSTANT:
            self.constants.append(node)
        elif role is Role.PARAMETER:
            self.parameters.append(node)
        elif role is Role.VARIABLE:
            check_variable(node)
            self.variables.append(node)
        elif role is Role.CONFIGURED:
            for parameter in settings_of(node, has_variables):
                self.add([parameter])
                self.roots.pop()
        else:
            check_unknown(node, has_variables)

    def _classify(self, node: cp.Expression, role: Role) -> int:
        degree, moving = AFFINE if role is Role.VARIABLE else CONSTANT, 0
        for argument in node.args:
            if found := self._degrees[id(argument)]:
                degree, moving = found if found > degree else degree, moving + 1
        if moving and degree == AFFINE and role is not Role.ADDITIVE:
            simple = moving == 1 and role is Role.MULTILINEAR
            if not (simple or self._is_linear(role, [self._degrees[id(a)] for a in node.args])):
                degree = NONLINEAR
        self._nodes.append(node)
        self._degrees[id(node)] = degree
        return degree

    @staticmethod
    def _is_linear(role: Role, degrees: list[int]) -> bool:
        if role is Role.MULTILINEAR:
            return degrees.count(CONSTANT) >= len(degrees) - 1
        return role is Role.ADDITIVE or (role is Role.QUOTIENT and degrees[1] == CONSTANT)

    def _check_finite(self, leaf: Leaf) -> None:
        value = np.asarray(leaf.value.tocoo().data if issparse(leaf.value) else leaf.value)
        if not energy(value) < np.inf and not np.isfinite(value).all():
            raise DataError(
                f"{describe(leaf)} in {self._context(leaf)} holds "
                f"{'NaN' if np.isnan(value).any() else 'infinity'}. All data must be finite."
            )

    def _context(self, leaf: Leaf) -> str:
        """The smallest expression with a variable that holds this leaf."""
        holders = {id(leaf)}
        for node in post_order(self.roots, set()):
            if any(id(argument) in holders for argument in node.args):
                if not self.is_constant(node):
                    return describe(node, 4)
                holders.add(id(node))
        return "a constraint or constant term"


def _past_a_limit(node: cp.Expression, depth: int) -> LimitError:
    if depth > MAX_DEPTH:
        return LimitError(
            f"{describe(node, 3)} is nested more than {MAX_DEPTH} levels deep. "
            "Multiply chains of constants out with NumPy, or add terms with sum()."
        )
    if node.size > MAX_ENTRIES:
        return LimitError(
            f"{describe(node, 3)} has {node.size:,} entries; the limit is {MAX_ENTRIES:,}."
        )
    return LimitError(
        f"The model has more than {MAX_NODES:,} subexpressions. "
        "Use one variable for many columns, and one gram for all of them."
    )
