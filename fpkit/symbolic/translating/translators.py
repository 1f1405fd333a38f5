"""Scalars hold matrices and matrices hold scalars: what each translator needs of the other."""

from contextlib import AbstractContextManager
from typing import Protocol

import cvxpy as cp
import sympy as sp

from fpkit.symbolic.translating.bindings import Definition
from fpkit.symbolic.translating.points import Points
from fpkit.symbolic.translating.scope import Scope


class ScalarTranslator(Protocol):
    scope: Scope
    is_holding: bool

    @property
    def matrices(self) -> "MatrixTranslator": ...

    def one(self, node: sp.Basic, at: Points) -> cp.Expression: ...

    def applied(
        self, body: sp.Basic, argument: sp.Symbol, matrix: cp.Expression, at: Points
    ) -> cp.Expression: ...

    def defining(
        self, symbol: sp.Basic, definition: Definition
    ) -> AbstractContextManager["ScalarTranslator"]: ...


class MatrixTranslator(Protocol):
    scope: Scope
    scalars: ScalarTranslator

    def of(self, node: sp.Basic, at: Points) -> cp.Expression: ...
