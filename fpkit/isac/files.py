"""Network files and solution files."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpkit import DataError, FPError, ShapeError
from fpkit.isac.arrays import read_arrays, write_arrays
from fpkit.isac.model import Solution
from fpkit.isac.network import Array, Network, Sensing, numbers

FORMAT_VERSION = 1

_PER_STATION = "a scalar or L numbers"
_REQUIRED = {
    "H": "an array of shape (L, K, L, M, Nt)",
    "power": _PER_STATION,
    "noise": _PER_STATION,
}
_SENSING = dict.fromkeys(Sensing.__annotations__, _PER_STATION) | {
    "G": "an array of shape (L, L, Nr, Nt)"
}
_SOLUTION = ("W", "antennas", "streams", "rates", "fisher", "history", "times", "settings")


@contextmanager
def _naming(path: str | Path) -> Iterator[None]:
    try:
        yield
    except FPError as error:
        raise type(error)(f"{path}: {error}") from None


def load_network(path: str | Path, streams: Any = None) -> Network:
    """Read a network from a .npz file or a MATLAB file of version 5 to 7.3.

    Parameters
    ----------
    path : str or Path
    streams : int, optional
        Streams for each user; by default those of the file's `W0`, or as many as possible.

    Returns
    -------
    Network
        With rates only, if the file has none of the sensing keys.
    """
    with _naming(path):
        found = read_arrays(path, [*_REQUIRED, *_SENSING, "omega", "W0"])
        found = {key: value for key, value in found.items() if value.size or key in _REQUIRED}
        present = [key for key in _SENSING if key in found]
        for key, expected in (_REQUIRED | (_SENSING if present else {})).items():
            if key not in found:
                since = f", since {present[0]} is there" if key in _SENSING else ""
                raise DataError(f"the key {key} is missing; expected {expected}{since}.")
        H = _without_absent(_nested(found.pop("H"), 3))
        values = {
            key: _nested(value, 2, len(H)) if key in ("G", "W0") else _plain(key, value)
            for key, value in found.items()
        }
        if "W0" in values:
            values["W0"] = _without_absent(values["W0"])
        sensing = Sensing(**{key: values.pop(key) for key in present}) if present else None
        return Network(H, streams=streams, sensing=sensing, **values)


def _nested(value: Array, depth: int, cells: int | None = None) -> Any:
    """Matrices under `depth` leading axes, which may be those of cell arrays, in any nesting.

    MATLAB drops trailing axes of length one, and gives a list of cells as a row or a column.
    """
    if value.dtype != object:
        return value.reshape(value.shape + (1,) * (depth + 2 - value.ndim))
    is_list = value.size == max(value.shape, default=1)
    if depth == 0:
        return _nested(value.item(), 0) if value.size == 1 else value
    if all(np.asarray(item).dtype != object and np.ndim(item) <= 2 for item in value.flat):
        axes = value.shape + (1,) * (depth - value.ndim)
        if is_list:  # one cell, or one user in each
            along = int(depth > 1 and (cells in (1, None)))
            axes = tuple(value.size if axis == along else 1 for axis in range(depth))
    else:
        axes = (value.size,) if is_list and (cells != 1 or value.size == 1) else value.shape
    if len(axes) > depth:
        return value

    def unfold(part: Any, level: int) -> Any:
        if level == len(axes):
            return _nested(np.asarray(part), depth - level, cells=0)
        return [unfold(item, level + 1) for item in part]

    return unfold(value.reshape(axes), 0)


def _without_absent(cells: Any) -> Any:
    """A rectangular cell array pads a cell of few users with empty matrices."""

    def is_empty(item: Any) -> bool:
        return all(map(is_empty, item)) if isinstance(item, list) else item.size == 0

    for cell in cells if isinstance(cells, list) else ():
        while isinstance(cell, list) and cell and is_empty(cell[-1]):
            cell.pop()
    return cells


def _plain(key: str, value: Array) -> Any:
    """Numbers that may have been put in a cell array."""
    if value.dtype != object:
        return value
    items = [numbers(key, item) for item in value.flat]
    if all(item.size == 1 for item in items):
        return np.reshape([item.item() for item in items], value.shape)
    return items[0] if len(items) == 1 else items


@dataclass(frozen=True, eq=False)
class StoredSolution:
    """The contents of a solution file.

    Attributes
    ----------
    beamformers, rates, fisher
        As in :class:`Solution`. ``network.but(W0=stored.beamformers)`` starts from them.
    history, times : ndarray
        As in :class:`fpkit.Result`.
    settings : dict
        The settings that were saved, with the status and the objective.
    """

    beamformers: list[list[Array]]
    rates: list[Array]
    fisher: Array
    history: Array
    times: Array
    settings: dict[str, Any]


def save_solution(
    path: str | Path, solution: Solution, settings: dict[str, Any] | None = None
) -> None:
    """Write a solution to a .npz or .mat file, atomically.

    Parameters
    ----------
    path : str or Path
    solution : Solution
    settings : dict, optional
        Anything that JSON can hold, to be kept beside it.
    """
    cells, result = solution.beamformers, solution.result
    shapes = np.array([matrix.shape for cell in cells for matrix in cell])
    W = np.zeros((len(cells), max(map(len, cells)), *shapes.max(axis=0)), complex)
    streams, rates = np.zeros(W.shape[:2], int), np.zeros(W.shape[:2])
    for l, cell in enumerate(cells):
        rates[l, : len(cell)] = solution.rates[l]
        for k, matrix in enumerate(cell):
            streams[l, k] = matrix.shape[1]
            W[l, k, : len(matrix), : matrix.shape[1]] = matrix
    antennas = np.array([len(cell[0]) if cell else 0 for cell in cells])
    outcome = {
        "algorithm": result.plan.algorithm,
        "status": result.status,
        "objective": result.value,
    }
    text = json.dumps((settings or {}) | outcome, default=lambda item: np.asarray(item).tolist())
    values = W, antennas, streams, rates, solution.fisher, result.history, result.times, text
    write_arrays(
        path, {"format_version": FORMAT_VERSION, **dict(zip(_SOLUTION, values, strict=True))}
    )


def load_solution(path: str | Path) -> StoredSolution:
    """Read a file that :func:`save_solution` or ``--out`` wrote."""
    with _naming(path):
        found = read_arrays(path, ["format_version", *_SOLUTION])
        version = numbers("format_version", found.get("format_version", FORMAT_VERSION))
        if version.ravel().tolist() != [FORMAT_VERSION]:
            raise DataError(
                f"format_version is {version.squeeze()}; expected {FORMAT_VERSION}. Upgrade fpkit."
            )
        if missing := [key for key in ("format_version", *_SOLUTION) if key not in found]:
            raise DataError(f"the key {missing[0]} is missing; expected a file written by --out.")
        W, antennas, streams, rates, *curves = (numbers(key, found[key]) for key in _SOLUTION[:-1])
        W = _nested(W, 2)
        if (
            W.ndim != 4
            or antennas.size != len(W)
            or not streams.size == rates.size == W[..., 0, 0].size
        ):
            raise ShapeError(f"W has the shape {W.shape}; expected (L, K, Nt, d), as in streams.")
        try:
            settings = json.loads(str(found["settings"].item()))
        except ValueError:
            raise DataError("settings is damaged; expected JSON text.") from None
        streams, rates = streams.reshape(W.shape[:2]).astype(int), rates.reshape(W.shape[:2])
        beamformers = [
            [W[l, k, :rows, :d] for k, d in enumerate(streams[l]) if d]
            for l, rows in enumerate(antennas.ravel().astype(int))
        ]
        fisher, history, times = (curve.ravel() for curve in curves)
        by_cell = [row[kept > 0] for row, kept in zip(rates, streams, strict=True)]
        return StoredSolution(beamformers, by_cell, fisher, history, times, settings)
