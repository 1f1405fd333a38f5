"""The parameters' values for every draw, checked."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fpkit.errors import DataError, FPError, OptionError, ShapeError
from fpkit.expressions.data import Recipe
from fpkit.linalg import Array, dense
from fpkit.reading.model import Model


class Draws:
    """`flaws` says, by the draw's number, why a draw cannot be solved."""

    def __init__(self, model: Model, arrays: Mapping[cp.Parameter, ArrayLike]) -> None:
        if not isinstance(arrays, Mapping) or not arrays:
            raise OptionError(
                "The draws must map at least one cp.Parameter to an array of its values."
            )
        self.model, self.flaws = model, dict[int, str]()
        self.arrays = {parameter: _checked(model, parameter, x) for parameter, x in arrays.items()}
        lengths = {parameter.name(): len(array) for parameter, array in self.arrays.items()}
        if len(set(lengths.values())) > 1:
            counts = ", ".join(f"{count} of {name}" for name, count in lengths.items())
            raise ShapeError(
                f"Every parameter needs the same number of draws, but there are {counts}."
            )
        self.count = len(next(iter(self.arrays.values())))
        for parameter, array in self.arrays.items():
            self._screen(parameter, array)

    def select(self, draw: int) -> None:
        """Give the parameters one draw's values."""
        for parameter, array in self.arrays.items():
            parameter.save_value(array[draw])
        self.model.tree.data.refresh()

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """The parameters get their own values back afterwards."""
        before = [parameter.value for parameter in self.arrays]
        try:
            yield
        finally:
            for parameter, value in zip(self.arrays, before, strict=True):
                parameter.save_value(value)
            self.model.tree.data.refresh()

    def values(self, recipe: Recipe, shape: tuple[int, ...], draws: Array) -> Array:
        """A recipe for each of these draws, or once if all are alike. NaN where it fails."""
        if len(recipe.inputs) == 1 and (array := self._array(recipe.inputs[0])) is not None:
            return array[draws]
        firsts, kinds = self.distinct([recipe], draws)
        found = np.full((firsts.size, *shape), np.nan, complex)
        for row, draw in enumerate(firsts):
            self.select(draw)
            with suppress(FPError):
                found[row] = recipe.value
        return found if firsts.size == 1 else found[kinds]

    def all_values(self, recipes: list[Recipe], draws: Array) -> dict[Recipe, Array]:
        """As `values`, for many small recipes."""
        found = {recipe: recipe.value[None] for recipe in recipes if not recipe.varies}
        rows: dict[Recipe, list[Array]] = {recipe: [] for recipe in recipes if recipe.varies}
        for draw in draws if rows else ():
            self.select(draw)
            for recipe, own in rows.items():
                own.append(recipe.value)
        return found | {recipe: np.array(own) for recipe, own in rows.items()}

    def distinct(self, recipes: list[Recipe], draws: Array) -> tuple[Array, Array]:
        """A draw for each distinct value of what the recipes depend on, and each draw's kind."""
        arrays = {id(array): array for recipe in recipes for array in self._behind(recipe, set())}
        if not arrays:
            return draws[:1], np.zeros(draws.size, int)
        table = np.hstack([array[draws].reshape(draws.size, -1) for array in arrays.values()])
        _, firsts, kinds = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return draws[firsts], kinds.ravel()

    def _array(self, item: object) -> Array | None:
        return self.arrays.get(item) if isinstance(item, cp.Parameter) else None

    def _behind(self, recipe: Recipe, seen: set[int]) -> Iterator[Array]:
        for item in recipe.inputs:
            if isinstance(item, Recipe) and item.varies and id(item) not in seen:
                seen.add(id(item))
                yield from self._behind(item, seen)
            elif isinstance(item, cp.CallbackParam):  # it may depend on any
                yield from self.arrays.values()
            elif (array := self._array(item)) is not None:
                yield array

    def _screen(self, parameter: cp.Parameter, array: Array) -> None:
        flat = array.reshape(len(array), -1) if array.size else np.zeros((len(array), 1))
        for draw in np.flatnonzero(~np.isfinite(flat).all(axis=1)).tolist():
            what = "NaN" if np.isnan(flat[draw]).any() else "infinity"
            self.flaws.setdefault(
                draw, f"{parameter.name()} holds {what}. All data must be finite."
            )
        promises = {name for name, value in parameter.attributes.items() if np.any(value)} - {
            "complex"
        }
        doubtful = np.arange(len(array) * bool(promises))
        if promises <= {"nonneg", "pos"} and promises:
            doubtful = np.flatnonzero(flat.min(axis=1) <= 0)
        with self.borrowed():
            for draw in doubtful.tolist():
                try:
                    parameter.value = array[draw]
                except ValueError as complaint:
                    self.flaws.setdefault(draw, f"{parameter.name()} does not fit: {complaint}")


def _checked(model: Model, parameter: cp.Parameter, values: ArrayLike) -> Array:
    if not isinstance(parameter, cp.Parameter):
        raise OptionError(
            f"The draws' keys must be the problem's cp.Parameters, not {parameter!r}."
        )
    name = parameter.name()
    if not any(parameter is known for known in model.tree.parameters):
        raise OptionError(f"The parameter {name} is not part of this problem.")
    try:
        array = dense(values)
    except (TypeError, ValueError):
        raise DataError(f"The draws of {name} are not an array of numbers.") from None
    if array.ndim != parameter.ndim + 1 or array.shape[1:] != parameter.shape:
        expected = ", ".join(map(str, ("draws", *parameter.shape)))
        raise ShapeError(
            f"The draws of {name} have the shape {array.shape}; expected ({expected})."
        )
    if np.iscomplexobj(array) and not parameter.is_complex():
        raise DataError(f"The draws of {name} are complex. Declare it with complex=True.")
    return array
