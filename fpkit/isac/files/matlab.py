"""MATLAB's files: versions 5 to 7 through SciPy, and 7.3 through h5py, as plain HDF5 is."""

import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from fpkit import DataError
from fpkit.isac.files.values import OPAQUE, Value, Variable, cell_array, check_size, size_of

_DEEPEST = 12


def version_5_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    def load(key: str, entries: int) -> Value:
        check_size(key, entries)
        with open(path, "rb") as file:
            return _from_scipy(scipy.io.loadmat(file, variable_names=[key])[key])

    with open(path, "rb") as file:
        lengths = list(_unpacked_lengths(file))
        file.seek(0)
        headers = scipy.io.whosmat(file)
    for (key, shape, kind), length in zip(headers, lengths, strict=False):
        # The header of a cell array or a struct gives no shapes, only their length in bytes.
        entries, is_nested = max(prod(shape), length // 17), kind in ("cell", "struct")
        size = f"{'×'.join(map(str, shape))} {kind}" if is_nested else size_of(shape)
        yield (
            key,
            Variable("text" if kind == "char" else size, partial(load, key, entries), is_nested),
        )


def _from_scipy(value: object) -> Value:
    if scipy.sparse.issparse(value):
        return value
    if type(value) is not np.ndarray:
        return OPAQUE
    if names := value.dtype.names:
        structs = [{name: _from_scipy(item[name]) for name in names} for item in value.flat]
        return structs[0] if len(structs) == 1 else cell_array(structs, value.shape)
    if value.dtype == object:
        return cell_array([_from_scipy(item) for item in value.flat], value.shape)
    return value


def _unpacked_lengths(file: BinaryIO) -> Iterator[int]:
    """The length in bytes of each variable of a version 5 file, once it is decompressed."""
    order = "<" if file.read(128).endswith(b"IM") else ">"
    end = os.fstat(file.fileno()).st_size
    while tag := file.read(8):
        kind, length = struct.unpack(f"{order}II", tag)
        following = file.tell() + length
        if following > end:
            raise EOFError("a variable runs past the end")
        if kind == 15:  # miCOMPRESSED: the first bytes inside are the variable's own tag
            length = struct.unpack(
                f"{order}II", zlib.decompressobj().decompress(file.read(1024), 8)
            )[1]
        yield length
        file.seek(following)


def hdf5_variables(path: Path, is_plain: bool = False) -> Iterator[tuple[str, Variable]]:
    """MATLAB stores its axes in reverse. A plain file has them in the order that h5py shows."""

    def load(key: str) -> Value:
        with h5py.File(path, "r") as file:
            return _Hdf5Variable(key, is_plain).value(file[key])

    with h5py.File(path, "r") as file:
        for key, node in _members(file).items():
            if "OCTAVE_NEW_FORMAT" in node.attrs:
                raise DataError("is in Octave's HDF5 format. Write it with save -v7.")
            if not isinstance(node, h5py.Dataset):
                yield key, Variable("struct", partial(load, key), True)
                continue
            is_cell = bool(h5py.check_ref_dtype(node.dtype))
            shape = node.shape if is_plain else node.shape[::-1]
            size = "0×0" if node.attrs.get("MATLAB_empty", 0) else size_of(shape)
            size = "text" if _is_text(node) else size + " cell" * is_cell
            yield key, Variable(size, partial(load, key), is_cell)


def _is_text(node: h5py.Dataset) -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char")


def _members(group: h5py.Group) -> dict[str, h5py.HLObject]:
    """Without MATLAB's own "#refs#", and without links, which may lead to other files."""
    names = [name for name in group if not name.startswith("#")]
    return {n: group[n] for n in names if isinstance(group.get(n, getlink=True), h5py.HardLink)}


class _Hdf5Variable:
    """Loads one variable, and counts the entries of all its parts against the limit."""

    def __init__(self, key: str, is_plain: bool) -> None:
        self.key, self.is_plain, self.entries = key, is_plain, 0

    def value(self, node: h5py.HLObject, depth: int = 0) -> Value:
        if depth > _DEEPEST:
            raise DataError(f"{self.key} is nested more than {_DEEPEST} deep; expected an array.")
        if "MATLAB_object_decode" in node.attrs:
            return OPAQUE
        if isinstance(node, h5py.Group):
            self._count(1)
            parts = {name: self.value(part, depth + 1) for name, part in _members(node).items()}
            return (
                _sparse(node.attrs["MATLAB_sparse"], parts)
                if "MATLAB_sparse" in node.attrs
                else parts
            )
        if node.external or node.is_virtual:
            raise DataError(f"{self.key} is stored in another file; expected a full array.")
        if node.attrs.get("MATLAB_empty", 0):
            return np.zeros((0, 0))
        self._count(node.size * max(node.dtype.itemsize // 16, 1))
        array = np.asarray(node[()]) if self.is_plain else np.asarray(node[()]).T
        if h5py.check_ref_dtype(node.dtype):
            return cell_array(
                [self.value(node.file[at], depth + 1) for at in array.flat], array.shape
            )
        if _is_text(node):
            return np.array("".join(map(chr, array.ravel())))
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def _count(self, entries: int) -> None:
        self.entries += entries
        check_size(self.key, self.entries)


def _sparse(rows: int, parts: dict[str, Any]) -> Value:
    data, places, starts = (np.ravel(parts.get(name, [])) for name in ("data", "ir", "jc"))
    layout = data, places.astype(int), starts.astype(int)
    matrix = scipy.sparse.csc_array(layout, shape=(int(rows), len(starts) - 1))
    matrix.check_format(full_check=True)
    return matrix
