"""Named arrays in .npz files and MATLAB files of versions 5 to 7.3.

Nothing is ever unpickled, and sizes are checked from the headers before data are loaded. A MATLAB
cell array comes back as an array of objects.
"""

import os
import secrets
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterator
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from fpkit import DataError, FPError, LimitError
from fpkit.isac.network import Array

#: The most numbers under one key.
MAX_ENTRIES = 50_000_000
_DEEPEST_CELL = 4
_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_arrays(path: str | Path, keys: Collection[str]) -> dict[str, Array]:
    """Those of the keys that the file holds. Its kind is told from its content, not its name."""
    try:
        with open(path, "rb") as file:
            start = file.read(520)
    except OSError as error:
        raise DataError(f"cannot be read ({error.strerror}).") from None
    if start.startswith(b"PK"):
        kind, reader = ".npz", _read_npz
    elif start[512:] == _HDF5:
        kind, reader = "MATLAB 7.3", _read_hdf5
    elif start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        kind, reader = "MATLAB", _read_mat
    elif start.startswith(b"MATLAB"):
        raise DataError("is truncated; expected a whole MATLAB file.")
    else:
        raise DataError("is of another kind; expected .npz, or MATLAB's .mat of version 5 to 7.3.")
    try:
        return dict(reader(Path(path), keys))
    except FPError:
        raise
    except Exception as error:  # the libraries raise a dozen kinds of error on damaged input
        detail = " ".join(str(error).split())
        raise DataError(
            f"is truncated or damaged; expected a whole {kind} file ({detail})."
        ) from None


def _check_size(key: str, entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise LimitError(f"{key} has {entries:,} entries; expected at most {MAX_ENTRIES:,}.")


def _read_npz(path: Path, keys: Collection[str]) -> Iterator[tuple[str, Array]]:
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive:
        for key in keys:
            if f"{key}.npy" not in archive.namelist():
                continue
            with archive.open(f"{key}.npy") as member:
                old = npy.read_magic(member) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                    member
                )
            if dtype.hasobject:
                raise DataError(
                    f"{key} holds pickled objects, which are never loaded; expected numbers."
                )
            _check_size(key, prod(shape) * max(dtype.itemsize // 16, 1))
            with archive.open(f"{key}.npy") as member:
                yield key, npy.read_array(member, allow_pickle=False)


def _read_mat(path: Path, keys: Collection[str]) -> Iterator[tuple[str, Array]]:
    with open(path, "rb") as file:
        lengths = list(_unpacked_lengths(file))
        file.seek(0)
        for (key, shape, _), length in zip(scipy.io.whosmat(file), lengths, strict=False):
            if key in keys:  # a cell array's header gives no shapes, only their length in bytes
                _check_size(key, max(prod(shape), length // 17))
        file.seek(0)
        found = scipy.io.loadmat(file, variable_names=list(keys))
    for key in found.keys() & keys:
        yield key, found[key].toarray() if hasattr(found[key], "toarray") else found[key]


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


def _read_hdf5(path: Path, keys: Collection[str]) -> Iterator[tuple[str, Array]]:
    import h5py

    entries = 0

    def load(key: str, node: Any, depth: int) -> Array:
        nonlocal entries
        if (
            not isinstance(node, h5py.Dataset)
            or node.external
            or node.is_virtual
            or depth > _DEEPEST_CELL
        ):
            raise DataError(
                f"{key} is a struct, sparse or stored elsewhere; expected a full array."
            )
        if node.attrs.get("MATLAB_empty", 0):
            return np.zeros((0, 0))
        _check_size(key, entries := entries + node.size * max(node.dtype.itemsize // 16, 1))
        array = np.asarray(node[()]).T  # MATLAB's axes are stored in reverse
        if h5py.check_ref_dtype(node.dtype):
            cells = np.empty(array.shape, object)
            for index in np.ndindex(array.shape):
                cells[index] = load(key, file[array[index]], depth + 1)
            return cells
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array("".join(map(chr, array.ravel())))
        if "MATLAB_object_decode" in node.attrs:
            raise DataError(f"{key} is a MATLAB object; expected numbers.")
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with h5py.File(path, "r") as file:
        for key in keys:
            if isinstance(file.get(key, getlink=True), h5py.HardLink):
                entries = 0
                yield key, load(key, file[key], 0)


def check_writable(path: str | Path) -> None:
    """Raise a `DataError` now if a file could not be written there later."""
    path = Path(path)
    if path.is_dir():
        raise DataError(f"{path} is a folder; expected the name of a file.")
    try:
        (probe := _beside(path)).touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise DataError(f"{path} cannot be written ({error.strerror}).") from None


def check_suffix(path: str | Path) -> None:
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise DataError(f"{path} has an unknown ending; expected .npz or .mat.")


def write_arrays(path: str | Path, arrays: dict[str, Any]) -> None:
    """Write a .npz or .mat file, so that the path holds either all of it or what it held before."""
    check_suffix(path)
    path = Path(path).resolve()
    temporary = _beside(path)
    try:
        with open(temporary, "xb") as file:
            if path.suffix.lower() == ".mat":
                scipy.io.savemat(file, arrays)
            else:
                np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise DataError(f"{path} cannot be written ({error.strerror}).") from None
    finally:
        if temporary.exists():
            temporary.unlink()


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}")
