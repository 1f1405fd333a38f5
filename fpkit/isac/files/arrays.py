"""Named arrays in the files of NumPy, MATLAB and Octave, in HDF5, and as text.

Nothing is ever unpickled, and sizes are checked from the headers before data are loaded.
"""

import os
import secrets
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property, partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from fpkit import DataError, FPError
from fpkit.isac.files import matlab, octave, tables
from fpkit.isac.files.values import Value, Variable, check_size, dense, fields, size_of, summary
from fpkit.isac.network import Array

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MOST_LISTED = 40


class ArrayFile:
    """A file whose arrays are loaded when asked for. Its content tells its kind, not its name.

    Attributes
    ----------
    variables : dict
        What the file holds at its top level. The one array of a .npy or text file is called "H".
    drops_axes : bool
        Whether the program that wrote it drops trailing axes of length one.
    unopened : list of FPError
        Why any structs are missing from `fields`, such as their size.
    """

    def __init__(self, path: str | Path) -> None:
        self.kind, reader = _format_of(path)
        self.drops_axes = self.kind.startswith(("MATLAB", "Octave"))
        self.unopened: list[FPError] = []
        with self._reading():
            self.variables = dict(reader(Path(path)))

    @cached_property
    def fields(self) -> dict[str, Value]:
        """The arrays inside its structs, by names such as "net.H"."""
        found: dict[str, Value] = {}
        for name, variable in self.variables.items():
            if variable.may_have_fields:
                try:
                    with self._reading():
                        found |= {k: v for k, v in fields(name, variable.load()) if k != name}
                except FPError as error:
                    self.unopened.append(error)
        return found

    def __getitem__(self, name: str) -> Array:
        with self._reading():
            value = self.variables[name].load() if name in self.variables else self.fields[name]
            return dense(name, value)

    def listing(self) -> str:
        """A sentence on what the file holds."""
        opened = {name.partition(".")[0] for name in self.fields}
        sizes = {name: v.summary for name, v in self.variables.items() if name not in opened}
        sizes |= {name: summary(value) for name, value in self.fields.items()}
        items = [f"{name} ({size})" for name, size in sizes.items()]
        more = f" and {len(items) - _MOST_LISTED} more" * (len(items) > _MOST_LISTED)
        return f"The file holds {', '.join(items[:_MOST_LISTED]) or 'nothing'}{more}."

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except FPError:
            raise
        except Exception as error:  # the libraries raise a dozen kinds of error on damaged input
            detail = " ".join(str(error).split())
            raise DataError(
                f"is truncated or damaged; expected a whole {self.kind} file ({detail})."
            ) from None


def read_arrays(path: str | Path, keys: Collection[str]) -> dict[str, Array]:
    """Those of the keys that the file holds at its top level."""
    file = ArrayFile(path)
    return {key: file[key] for key in keys if key in file.variables}


def _format_of(path: str | Path) -> tuple[str, Callable[[Path], Iterator[tuple[str, Variable]]]]:
    try:
        with open(path, "rb") as file:
            start = file.read(4096)
    except OSError as error:
        raise DataError(f"cannot be read ({error.strerror}).") from None
    if start.startswith(b"PK"):
        return ".npz", _npz_variables
    if start.startswith(b"\x93NUMPY"):
        return ".npy", _npy_variables
    if start[512:520] == _HDF5:
        return "MATLAB 7.3", matlab.hdf5_variables
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB", matlab.version_5_variables
    if octave.is_octave_text(start):
        return "Octave text", octave.text_variables
    if start.startswith(b"MATLAB"):
        raise DataError("is truncated; expected a whole MATLAB file.")
    if start.startswith(_HDF5):
        return "HDF5", partial(matlab.hdf5_variables, is_plain=True)
    if tables.is_table(start):
        return "text", tables.table_variables
    others = {b"Octave-1-": "in Octave's binary format", b"\x1f\x8b": "gzipped"}
    kind = next(
        (name for mark, name in others.items() if start.startswith(mark)), "of another kind"
    )
    raise DataError(
        f"is {kind if start else 'empty'}; expected .npz, .npy, MATLAB's .mat of version 5 to 7.3, "
        "HDF5, Octave's text or a table of numbers. In Octave or MATLAB, write it with save -v7."
    )


def _npy_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    yield "H", _numpy_variable("H", lambda: path.open("rb"))


def _npz_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    @contextmanager
    def opened(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        is_pytorch = any(member.endswith("data.pkl") for member in archive.namelist())
    if is_pytorch and not members:
        raise DataError(
            "is an archive of PyTorch, which only unpickling could open. Save the tensor with "
            "np.save(file, tensor.numpy())."
        )
    if not members:
        raise DataError("is a zip archive without arrays; expected one that np.savez wrote.")
    for member in members:
        yield member[:-4], _numpy_variable(member[:-4], partial(opened, member))


def _numpy_variable(key: str, opened: Callable[[], AbstractContextManager[IO[bytes]]]) -> Variable:
    npy = np.lib.format
    with opened() as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)

    def load() -> Value:
        if dtype.hasobject:
            raise DataError(
                f"{key} holds pickled objects, which are never loaded; expected numbers. A dict "
                "of arrays is saved with np.savez(file, **arrays)."
            )
        check_size(key, prod(shape) * max(dtype.itemsize // 16, 1))
        with opened() as file:
            array = npy.read_array(file, allow_pickle=False)
        return {name: array[name] for name in dtype.names} if dtype.names else array

    size = "pickled objects" if dtype.hasobject else size_of(shape)
    return Variable(size, load, may_have_fields=bool(dtype.names))


def check_writable(path: str | Path) -> None:
    """Raise a `DataError` now if a file could not be written there later."""
    try:
        if (target := Path(path).resolve()).exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "a device or a pipe"
            raise DataError(f"{path} is {kind}; expected the name of a file.")
        (probe := _beside(target)).touch(exist_ok=False)
        probe.unlink()
    except (OSError, RuntimeError) as error:  # the latter for a loop of links
        reason = getattr(error, "strerror", error)
        raise DataError(f"{path} cannot be written ({reason}).") from None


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
