"""What a file's variable becomes, whatever the format, and how messages describe it.

Numbers and text are arrays, a cell array is an array of objects, and a struct is a dict.
"""

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fpkit import LimitError, ShapeError
from fpkit.isac.network import Array

#: The most numbers under one key.
MAX_ENTRIES = 50_000_000
#: Stands for a function handle, a table or another object that holds no plain numbers.
OPAQUE = np.array("an object")

Value: TypeAlias = Array | dict[str, Any] | scipy.sparse.sparray


class Variable(NamedTuple):
    """A variable of a file, as its header describes it."""

    summary: str
    load: Callable[[], Value]
    may_have_fields: bool


def check_size(key: str, entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise LimitError(f"{key} has {entries:,} entries; expected at most {MAX_ENTRIES:,}.")


def cell_array(
    items: Sequence[Value], shape: tuple[int, ...], order: Literal["C", "F"] = "C"
) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape, order=order)


def fields(name: str, value: Value) -> Iterator[tuple[str, Value]]:
    """The arrays inside a value, by names such as "net.H".

    A field of many structs, as in ``user{k}.channel``, becomes one cell array, "user.channel".
    """
    if (struct := _as_struct(value)) is None:
        yield name, value
        return
    for field, part in struct.items():
        yield from fields(f"{name}.{field}", part)


def _as_struct(value: Value) -> dict[str, Value] | None:
    if isinstance(value, dict):
        return value
    if value.dtype != object or not value.size:
        return None
    structs = [struct for item in value.flat if (struct := _as_struct(item)) is not None]
    if len(structs) < value.size:
        return None
    shared = [field for field in structs[0] if all(field in struct for struct in structs)]
    return {field: cell_array([s[field] for s in structs], value.shape) for field in shared}


def dense(key: str, value: Value) -> Array:
    """The value as an array: without sparse matrices, and with `OPAQUE` for a struct."""
    if isinstance(value, dict):
        return OPAQUE
    if not isinstance(value, np.ndarray):
        check_size(key, prod(value.shape))
        return value.toarray()
    if value.dtype == object:
        return cell_array([dense(key, item) for item in value.flat], value.shape)
    return value


def stacked(key: str, value: Array, picks: Sequence[int | None] = ()) -> Array:
    """One array from a cell array, whose axes lead. A row or a column of cells is one axis.

    Along an axis that has a pick, that cell stands in for all, so the others may differ from it.
    """
    if value.dtype != object or not value.size:
        return value
    leading = (value.size,) if value.ndim <= 2 and value.size in value.shape else value.shape
    value = value.reshape(leading)
    for axis, (pick, length) in enumerate(zip(picks, leading, strict=False)):
        if pick is not None and -length <= pick < length:
            value = value.take([pick] * length, axis)
    parts = [stacked(key, item, picks[len(leading) :]) for item in value.flat]
    if len(shapes := {part.shape for part in parts}) > 1:
        raise ShapeError(
            f"{key} has cells of the shapes {min(shapes)} and {max(shapes)}; --axes needs them "
            "equal, or --select to pick one. Without --axes, cells H{l,k,i} may differ in size."
        )
    return np.reshape(parts, leading + parts[0].shape)


def size_of(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape)) if prod(shape) != 1 else "scalar"


def summary(value: Value) -> str:
    """A few words on a value, for a list of what a file holds."""
    if isinstance(value, dict):
        return "struct"
    if value.dtype == object and value.size:
        return f"{'×'.join(map(str, value.shape))} cells of {summary(value.flat[0])}"
    return "text or object" if value.dtype.kind in "US" else size_of(value.shape)


def span(values: ArrayLike, style: str = "g") -> str:
    """The least and the greatest, as in "2 to 4", or their one value."""
    return " to ".join(dict.fromkeys(f"{end(values):{style}}" for end in (np.min, np.max)))


def counted(values: ArrayLike, thing: str) -> str:
    return f"{span(values)} {thing}{'s' * (span(values) != '1')}"
