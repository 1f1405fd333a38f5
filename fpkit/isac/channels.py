"""Networks from the channel arrays of other tools, whatever their order of axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fpkit import DataError, ShapeError
from fpkit.isac.network import Network, numbers

_ROLES = ("cell", "user", "station", "rx", "tx")


def from_channels(
    channels: Any,
    axes: str | Sequence[str],
    *,
    serving: Sequence[int] | None = None,
    select: Mapping[str, int] | None = None,
    **settings: Any,
) -> Network:
    """A network from one array of channels.

    Parameters
    ----------
    channels : array_like
        Lists of equal arrays, such as one for each station, count as leading axes.
    axes : str or sequence of str
        The name of each axis. ``"user"``, ``"station"``, ``"rx"`` (a user's antennas) and ``"tx"``
        (a station's) have a meaning, and so has ``"cell"`` if users are grouped by cell. One that
        is left out has length one, as have trailing axes that MATLAB dropped. An axis of any
        other name must have length one, or be in `select`.
    serving : sequence of int, optional
        Each user's station. By default the users are shared out evenly, in order.
    select : mapping, optional
        The index to take along other axes, such as ``{"subcarrier": 3}``.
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
    names = axes.replace(",", " ").split() if isinstance(axes, str) else list(axes)
    array: Any = numbers("channels", channels)
    select = dict(select or {})
    if array.ndim > len(names) or len(set(names)) < len(names):
        raise ShapeError(
            f"channels has the shape {array.shape}; expected a distinct name for each axis, "
            f"not {names}."
        )
    if unknown := [name for name in select if name not in names or name in _ROLES]:
        raise DataError(f"select names {unknown[0]!r}; expected one of the other axes in {names}.")
    array = array.reshape(array.shape + (1,) * (len(names) - array.ndim))
    for axis, name in enumerate(names):
        length = array.shape[axis]
        if name not in _ROLES and not -length <= select.get(name, length - (length == 1)) < length:
            raise ShapeError(
                f"The axis {name!r} has length {length}; expected one of {_ROLES}, or an index "
                f"below {length} in select={{{name!r}: ...}}."
            )
    array = array[tuple(slice(None) if n in _ROLES else select.get(n, 0) for n in names)]
    names = [name for name in names if name in _ROLES]
    names += [role for role in _ROLES if role not in names]
    array = array.reshape(array.shape + (1,) * (5 - array.ndim)).transpose(
        *map(names.index, _ROLES)
    )
    users = array.reshape(-1, *array.shape[2:])
    members = _members(len(users), array.shape[2], serving)
    for name in ("omega", "streams"):
        if np.size(settings.get(name, 0)) == len(users) > 1:
            settings[name] = [np.ravel(settings[name])[cell] for cell in members]
    return Network([list(users[cell]) for cell in members], **settings)


def _members(users: int, stations: int, serving: Sequence[int] | None) -> list[Any]:
    if serving is None and users % stations:
        raise ShapeError(
            f"{users} users cannot be shared evenly among {stations} stations; pass serving=."
        )
    homes = np.arange(users) // (users // stations) if serving is None else np.ravel(serving)
    if homes.size != users or not np.isin(homes, range(stations)).all():
        raise ShapeError(f"serving must give a station from 0 to {stations - 1} for {users} users.")
    return [np.flatnonzero(homes == station) for station in range(stations)]
