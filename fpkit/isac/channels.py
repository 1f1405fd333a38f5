"""Networks from the channel arrays of other tools, whatever their order of axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpkit import DataError, ShapeError
from fpkit.isac.network import Array, Network, numbers

_ROLES = ("cell", "user", "station", "rx", "tx")
#: Names for an axis that holds the real and the imaginary part, and for one of paths.
_PARTS = ("part", "parts", "complex", "reim", "re_im", "real_imag", "iq")
_PATHS = ("path", "paths", "tap", "taps", "ray", "rays", "cluster", "clusters")

#: What to take along each axis: one index, or several along an axis that has a meaning.
Selection = Mapping[str, int | slice | Sequence[int]]


def from_channels(
    channels: Any,
    axes: str | Sequence[str],
    *,
    serving: Sequence[int] | None = None,
    select: Selection | None = None,
    **settings: Any,
) -> Network:
    """A network from one array of channels.

    Parameters
    ----------
    channels : array_like
        A user receives H W, with no conjugate. Lists of equal arrays, such as one for each
        station, count as leading axes.
    axes : str or sequence of str
        The name of each axis. ``"user"``, ``"station"``, ``"rx"`` (a user's antennas) and ``"tx"``
        (a station's) have a meaning, and so has ``"cell"`` if users are grouped by cell. One that
        is left out has length one, as have trailing axes that MATLAB dropped. ``"part"``
        holds the real and the imaginary part. An axis of any other name must have length one, or
        be in `select`.
    serving : sequence of int, optional
        Each user's station. By default the users are shared out evenly, in order.
    select : mapping, optional
        The index to take along other axes, such as ``{"subcarrier": 3}``. An axis that has a
        meaning also takes a slice or a list, such as ``{"user": [0, 40, 80]}``.
    **settings
        The other fields of :class:`Network`. `omega` and `streams` may list the users in the
        array's order.

    Returns
    -------
    Network

    Examples
    --------
    The axes of Sionna are ``"batch user rx station tx time subcarrier"``, those of DeepMIMO
    ``"station user rx tx subcarrier"``, and those of QuaDRiGa's links, in a list of lists,
    ``"user station rx tx carrier snapshot"``.
    """
    names = axis_names(axes)
    array: Any = numbers("channels", channels)
    select = {name.lower(): index for name, index in (select or {}).items()}
    if array.ndim > len(names) or len(set(names)) < len(names) or not array.size:
        raise ShapeError(
            f"channels has the shape {array.shape}; expected numbers, and a distinct name for "
            f"each axis, not {names}."
        )
    if unknown := [name for name in select if name not in names]:
        raise DataError(f"select names {unknown[0]!r}; expected one of the axes {names}.")
    array = array.reshape(array.shape + (1,) * (len(names) - array.ndim))
    for axis, name in reversed(list(enumerate(names))):
        if name in _PARTS and name not in select and array.shape[axis] == 2:
            if np.imag(array).any():
                raise DataError(f"The axis {name!r} must hold real numbers, but they are complex.")
            array = array.take(0, axis) + 1j * array.take(1, axis)
        elif name in select or name not in _ROLES:
            array = array.take(_indices(name, array.shape[axis], select.get(name)), axis)
    names = [name for name in names if name in _ROLES]
    names += [role for role in _ROLES if role not in names]
    array = array.reshape(array.shape + (1,) * (5 - array.ndim)).transpose(
        *map(names.index, _ROLES)
    )
    cells, _, stations = array.shape[:3]
    if serving is None and 1 < cells != stations > 1:
        raise ShapeError(f"channels has {cells} cells and {stations} stations; expected as many.")
    users = array.reshape(-1, *array.shape[2:])
    members = _members(len(users), stations, serving)
    for name in ("omega", "streams"):
        if _count(settings.get(name)) == len(users) > 1:
            settings[name] = [np.ravel(settings[name])[cell] for cell in members]
    return Network([list(users[cell]) for cell in members], **settings)


def axis_names(axes: str | Sequence[str]) -> list[str]:
    names = axes.replace(",", " ").split() if isinstance(axes, str) else axes
    return [name.lower() for name in names]


def _indices(name: str, length: int, chosen: int | slice | Sequence[int] | None) -> Array:
    """A list of indices for an axis that stays, and a single one for an axis that goes."""
    if chosen is None and length > 1 and name in _PATHS:
        raise ShapeError(
            f"The axis {name!r} has length {length}. A channel is the sum over its paths, each "
            "turned by exp(−2πj f τ) for its delay τ, and one path alone is another channel. Form "
            "that sum at your frequency f first."
        )
    if chosen is None and length > 1:
        raise ShapeError(
            f"The axis {name!r} has length {length}; expected one of {_ROLES}, or a choice such "
            f"as --select {name}=0, which is select={{{name!r}: 0}} in Python."
            + " If it holds real and imaginary parts, call it 'part' instead."
            * (length == 2)
        )
    if isinstance(chosen, slice):
        indices = np.arange(length)[chosen] if chosen.step != 0 else np.arange(0)
    else:
        indices = np.ravel(0 if chosen is None else chosen)
    is_valid = indices.dtype.kind in "iu" and ((-length <= indices) & (indices < length)).all()
    if not is_valid or not indices.size or (indices.size > 1 and name not in _ROLES):
        raise ShapeError(
            f"The axis {name!r} has length {length}; expected select to give "
            f"{'indices' if name in _ROLES else 'one index'} from 0 to {length - 1}, not {chosen}."
        )
    return indices if name in _ROLES else indices[0]


def _members(users: int, stations: int, serving: Sequence[int] | None) -> list[Any]:
    if serving is None and users % stations:
        raise ShapeError(
            f"{users} users cannot be shared evenly among {stations} stations; give "
            "each user's station with --serving, or serving= in Python."
        )
    homes = np.arange(users) // (users // stations) if serving is None else np.ravel(serving)
    if homes.size != users or not np.isin(homes, range(stations)).all():
        raise ShapeError(f"serving must give a station from 0 to {stations - 1} for {users} users.")
    return [np.flatnonzero(homes == station) for station in range(stations)]


def _count(values: ArrayLike | None) -> int:
    """How many numbers an array holds; 0 for lists by cell that differ in length."""
    try:
        return int(np.size(0 if values is None else values))
    except ValueError:
        return 0
