"""Network files and solution files."""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpkit import DataError, FPError, OptionError, ShapeError
from fpkit.isac.channels import Selection, axis_names, from_channels
from fpkit.isac.files.arrays import ArrayFile, read_arrays, write_arrays
from fpkit.isac.files.keys import SENSING, Keys
from fpkit.isac.files.values import counted, size_of, stacked
from fpkit.isac.model import Solution
from fpkit.isac.network import Array, Network, Sensing, numbers
from fpkit.isac.scenario import watts

FORMAT_VERSION = 1

#: Common orders of axes, by their number, for a message to show.
_EXAMPLES = {1: "tx", 2: "user tx", 3: "rx tx user", 4: "rx tx station user"}
_EXAMPLE = "station user rx tx subcarrier"
_SOLUTION = ("W", "antennas", "streams", "rates", "fisher", "history", "times", "settings")


@contextmanager
def _naming(path: str | Path) -> Iterator[None]:
    try:
        yield
    except FPError as error:
        raise type(error)(f"{path}: {error}") from None


def load_network(
    path: str | Path,
    streams: ArrayLike | None = None,
    *,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    select: Selection | None = None,
    serving: Sequence[int] | None = None,
    power_dbm: ArrayLike | None = None,
    noise_dbm: ArrayLike | None = None,
) -> Network:
    """Read a network from a file of NumPy, MATLAB or Octave, from HDF5, or from a table of text.

    Keys match in any letter case, and may be the fields of a struct. Whatever may have been
    misread, such as an ambiguous shape or a misspelt key, raises a warning.

    Parameters
    ----------
    path : str or Path
    streams : int, optional
        Streams for each user; by default those of the file's `W0`, or as many as possible.
    key : str, optional
        The name of the channel array, if it is not `H`. A struct's field is written "net.channel".
    axes, select, serving : optional
        As for :func:`from_channels`, if the array's axes are not (L, K, L, M, Nt).
    power_dbm, noise_dbm : float or array, optional
        Each station's budget and the users' noise, in dBm. They replace the file's own.

    Returns
    -------
    Network
        With rates only, if the file has no sensing keys.
    """
    if axes is None and (select or serving is not None):
        raise OptionError("--select and --serving need --axes, which names the channels' axes.")
    levels = {"power": power_dbm, "noise": noise_dbm}
    given = {k: watts(numbers(f"{k}_dbm", v)) for k, v in levels.items() if v is not None}
    with _naming(path):
        file = ArrayFile(path)
        keys = Keys(file)
        try:
            found = keys.read(key, given)
            H = found.pop("H")
            if axes is None:
                H = _in_standard_order(keys.names["H"], H, file.drops_axes, keys.doubts)
                network = Network(H, streams=streams, **_fields(found, len(H)), **given)
            else:
                names = axis_names(axes)
                H = _with_axes(keys.names["H"], H, names, select or {}, file.drops_axes)
                layout: dict[str, Any] = {"select": select, "serving": serving}
                cells = len(from_channels(H, names, **layout, power=1, noise=1).H)
                settings = _fields(found, cells) | given
                network = from_channels(H, names, **layout, streams=streams, **settings)
        except FPError as error:
            raise type(error)(f"{error} {keys.renamed()}{file.listing()}") from None
    for doubt in keys.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return network


def _in_standard_order(name: str, H: Array, drops_axes: bool, doubts: list[str]) -> Any:
    """The channels as ``H[l][k][i]``, if their shape can mean (L, K, L, M, Nt)."""
    advice = f"name its axes with --axes, as in --axes {_EXAMPLES.get(H.ndim, _EXAMPLE)!r}"
    if H.dtype == object:
        cells = _without_absent(_nested(H, 3))
        if not isinstance(cells, list) or any(len(u) != len(cells) for c in cells for u in c):
            raise ShapeError(f"{name} has cells that do not fit H{{l,k,i}}; {advice}.")
        shapes = {np.shape(link) for cell in cells for user in cell for link in user} - {(1, 1)}
        if shapes and all(shape[1:] == (1,) for shape in shapes):
            doubts.append(
                f"the cells of {name} are columns, which is ambiguous. They were read as M×Nt, "
                "with one antenna at each station. If the antennas are the station's, give "
                "--axes, as in --axes 'user tx'."
            )
        elif len(cells) == 1 and len(shapes) == len(cells[0]) > 1:
            doubts.append(
                f"the cells of {name} all differ in size, and were read as {len(shapes)} users of "
                "one station. If they are alternatives, pick one, as in --axes 'size tx user' "
                "--select size=0."
            )
        return cells
    shape = H.shape + (1,) * (5 - H.ndim)
    found = f"{name} has the shape {H.shape}; expected the five axes (L, K, L, M, Nt)"
    if H.ndim > 5 or (H.ndim < 5 and not drops_axes):
        raise ShapeError(f"{found}. For any other array, {advice}.")
    if shape[0] != shape[2]:
        raise ShapeError(
            f"{found}. Read so, H has {shape[0]} cells, but each user hears "
            f"{counted(shape[2], 'station')}. If its order is another, {advice}."
        )
    if H.ndim < 5 and H.size > 1:
        doubts.append(
            f"the shape {size_of(H.shape)} of {name} is ambiguous, since MATLAB drops trailing "
            f"axes. It was read as (L, K, L, M, Nt) = {shape}: {counted(shape[0], 'cell')} of "
            f"{counted(shape[1], 'user')}, and one antenna at each station. If that is right, say "
            f"--axes 'cell user station rx tx'; if not, {advice}."
        )
    return H.reshape(shape)


def _with_axes(name: str, H: Array, names: list[str], select: Selection, drops_axes: bool) -> Array:
    """Only MATLAB and Octave drop trailing axes, or add one to a vector."""
    picks = {axis.lower(): int(x) for axis, x in select.items() if isinstance(x, int | np.integer)}
    H = numbers(name, stacked(name, H, [picks.get(axis) for axis in names]))
    if drops_axes and prod(H.shape[len(names) :]) == 1:
        return H.reshape(H.shape[: len(names)])
    if H.ndim != len(names):
        raise ShapeError(
            f"{name} has the shape {H.shape}; expected {H.ndim} names in --axes, one for each "
            f"axis, not {len(names)}."
        )
    return H


def _fields(found: dict[str, Array], cells: int) -> dict[str, Any]:
    """The fields of a `Network` other than its channels."""
    values = {
        key: _nested(value, 2, cells) if key in ("G", "W0") else _plain(key, value)
        for key, value in found.items()
    }
    if "W0" in values:
        values["W0"] = _without_absent(values["W0"])
    if radar := {key: values.pop(key) for key in SENSING if key in values}:
        values["sensing"] = Sensing(**radar)
    return values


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
