"""The text format that Octave's plain `save` writes.

Each variable has header lines such as "# rows: 2", and then its numbers or its parts.
"""

import codecs
import re
from collections.abc import Iterator
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from fpkit.isac.files.values import OPAQUE, Value, Variable, cell_array, check_size, summary
from fpkit.isac.network import Array

_HEADER = re.compile(r"\s*[#%]\s*(\w+):\s*(.*?)\s*$")
_NUMERIC = re.compile(r"(float |u?int\d+ |null_)?(complex |bool )?(scalar|matrix)|bool")


def is_octave_text(start: bytes) -> bool:
    return bool(re.search(r"^[#%] *(Created by Octave|name:)", _decoded(start), re.MULTILINE))


def text_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    text = _decoded(path.read_bytes())
    if not text.endswith("\n"):
        raise EOFError("its last line is unfinished, so a number may have lost digits")
    lines = _Lines(text)
    while lines.skip_to_variable():
        name, value = lines.variable()
        yield name, Variable(summary(value), partial(_checked, name, value), True)


def _checked(name: str, value: Value) -> Value:
    check_size(name, 0 if isinstance(value, dict) else value.size)
    return value


def _decoded(content: bytes) -> str:
    """Octave counts the length of a string in bytes, so each byte becomes one character."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    return re.sub(r"\r\n?", "\n", content.removeprefix(codecs.BOM_UTF8).decode("latin-1"))


class _Lines:
    """A cursor in the file."""

    def __init__(self, text: str) -> None:
        self.lines, self.at = text.split("\n"), 0

    def skip_to_variable(self) -> bool:
        self._body()
        return self.at < len(self.lines)

    def variable(self) -> tuple[str, Value]:
        if not self.skip_to_variable():
            raise EOFError("a cell array or a struct has too few parts")
        name, kind = self._header("name"), self._header("type").removeprefix("global ")
        if kind == "lazy_index":
            return name, self.variable()[1]
        if kind.endswith("string"):
            return name, np.array(self._string())
        body = self._body()
        sizes = {match[1]: match[2] for match in map(_HEADER.match, body) if match}
        rows = [line for line in body if line.strip() and line.lstrip()[0] not in "#%"]
        if "ndims" in sizes:
            shape = tuple(map(int, rows.pop(0).split()))
        else:
            shape = int(sizes.get("rows", 1)), int(sizes.get("columns", 1))
        if kind == "cell":
            return name, cell_array([self.variable()[1] for _ in range(prod(shape))], shape, "F")
        # These are a struct's fields, or what a function handle or an object has captured.
        parts: dict[str, Any] = dict(self.variable() for _ in range(int(sizes.get("length", 0))))
        if kind.endswith("struct"):  # each field of a struct array is a cell array
            is_single = kind == "struct" and prod(shape) == 1
            return name, {k: np.ravel(v)[0] for k, v in parts.items()} if is_single else parts
        return name, _array(name, kind, shape, "ndims" in sizes, rows)

    def _body(self) -> list[str]:
        """The lines up to the next variable."""
        start = self.at
        while self.at < len(self.lines) and not self._is_header("name"):
            self.at += 1
        return self.lines[start : self.at]

    def _is_header(self, key: str) -> bool:
        match = _HEADER.match(self.lines[self.at])
        return match is not None and match[1] == key

    def _header(self, key: str) -> str:
        while not self.lines[self.at].strip():
            self.at += 1
        if not (match := _HEADER.match(self.lines[self.at])) or match[1] != key:
            raise ValueError(f"line {self.at + 1} should begin with '# {key}:'")
        self.at += 1
        return match[2]

    def _string(self) -> str:
        """It is read by its length, since it may hold lines that look like headers."""
        rows = []
        for _ in range(int(self._header("elements")) if self._is_header("elements") else 0):
            length, start = int(self._header("length")), self.at
            self.at += 1
            while len(row := "\n".join(self.lines[start : self.at])) < length:
                if self.at >= len(self.lines):
                    raise EOFError("a string runs past the end")
                self.at += 1
            rows.append(row)
        return "\n".join(rows).encode("latin-1").decode(errors="replace")


def _array(name: str, kind: str, shape: tuple[int, ...], by_column: bool, rows: list[str]) -> Value:
    is_complex = "complex" in kind
    if kind.endswith("range"):
        base, limit, step = _numbers(name, rows, 3, False)
        check_size(name, count := max(int((limit - base) / step + 1 + 1e-12), 0) if step else 0)
        return base + step * np.arange(count)[None]
    if "diagonal" in kind:
        return scipy.sparse.diags_array(_numbers(name, rows, min(shape), is_complex), shape=shape)
    if kind.startswith("sparse"):
        entries = [row.split(maxsplit=2) for row in rows]
        places = np.array([entry[:2] for entry in entries], int).reshape(-1, 2).T - 1
        values = _numbers(name, [entry[2] for entry in entries], len(entries), is_complex)
        return scipy.sparse.coo_array((values, tuple(places)), shape=shape)
    if not _NUMERIC.fullmatch(kind):
        return OPAQUE
    values = _numbers(name, rows, prod(shape), is_complex)
    return values.reshape(shape, order="F" if by_column else "C")


def _numbers(name: str, rows: list[str], count: int, is_complex: bool) -> Array:
    text = re.sub(r"\bNA\b", "nan", " ".join(rows))
    words = (re.sub(r"[(,)]", " ", text) if is_complex else text).split()
    if len(words) != count * (1 + is_complex):
        raise ValueError(f"{name} does not have the {count} numbers that its header announces")
    values = np.array(words, float)
    return values.view(complex) if is_complex else values
