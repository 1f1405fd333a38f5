"""One matrix as CSV or as text, with a line for each row."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fpkit import DataError
from fpkit.isac.files.values import Variable, check_size, size_of
from fpkit.isac.network import Array

#: A line's number in the file, and its fields.
Row = tuple[int, list[str]]

#: MATLAB shows a complex number as "1 + 2i".
_SPACED = re.compile(r" ([-+]) +([\d.,]+(?:[eE][-+]?\d+)?[ij])\b")
_STARTS_WITH_A_NUMBER = re.compile(r"""[\s"(]*[-+]?[.,]?\d""")


def is_table(start: bytes) -> bool:
    """Whether the text's first row, or the one after a header, begins with a number."""
    lines = [line for _, line in _lines(start)][:2]
    return not any("\0" in x for x in lines) and any(map(_STARTS_WITH_A_NUMBER.match, lines))


def table_variables(path: Path) -> Iterator[tuple[str, Variable]]:
    check_size("H", path.stat().st_size // 64)  # no number is written with more characters
    matrix = _matrix(*_split(_lines(path.read_bytes())))
    yield "H", Variable(size_of(matrix.shape), lambda: matrix, may_have_fields=False)


def _lines(content: bytes) -> list[tuple[int, str]]:
    """Without comments and empty rows."""
    is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    lines = content.decode("utf-16" if is_wide else "utf-8-sig", "replace").splitlines()
    return [
        (number, _SPACED.sub(r"\1\2", line))
        for number, line in enumerate(lines, 1)
        if line.strip(" \t,;") and not line.lstrip().startswith(("#", "%"))
    ]


def _split(lines: list[tuple[int, str]]) -> tuple[list[Row], str]:
    """At the first separator that leaves numbers in the last line. Others allow decimal commas."""

    def fields(line: str, separator: str) -> list[str]:
        if separator == " ":
            return line.rstrip("; ").split()
        return [
            x.strip() for x in next(csv.reader([line.rstrip(f" {separator}")], delimiter=separator))
        ]

    last = lines[-1][1]
    present = [x for x in ";\t|," if x in last.rstrip(";")] + [" "]
    fitting = (x for x in present if None not in map(_number, fields(last, x)))
    separator = next(fitting, present[0])
    return [(number, fields(line, separator)) for number, line in lines], separator


def _number(field: str) -> complex | None:
    text = re.sub("i$", "j", field.strip("() ").replace(",", ".").replace("+-", "-"))
    try:
        return complex(text)
    except ValueError:
        return None


def _matrix(rows: list[Row], separator: str) -> Array:
    rows = _without_labels(rows)
    for number, fields in rows:
        if len(fields) != len(rows[0][1]):
            raise DataError(
                f"has {len(fields)} entries in line {number}, and {len(rows[0][1])} in line "
                f"{rows[0][0]}; expected as many in each."
            )
        if strays := [field for field in fields if _number(field) is None]:
            raise DataError(f"has {strays[0]!r} in line {number}; expected a number.")
    entries = [field for _, fields in rows for field in fields]
    are_whole = all(re.fullmatch(r"-?\d+", field) for field in entries)
    if separator == "," and are_whole and any(re.fullmatch(r"\d\d+", x) for x in entries[1::2]):
        raise DataError(
            "has only whole numbers between commas, which may be decimal commas. Separate the "
            "entries by semicolons."
        )
    matrix = np.array([list(map(_number, fields)) for _, fields in rows], complex)
    return matrix if matrix.imag.any() else matrix.real


def _without_labels(rows: list[Row]) -> list[Row]:
    """A header has words, or counts the columns as pandas does. An empty corner heads the index."""
    (_, header), *body = rows
    is_count = header == list(map(str, range(len(header)))) and len(header) > 1
    is_count = is_count and any(not field.isdigit() for _, fields in body for field in fields)
    if not body or not (is_count or not header[0] or all(_number(x) is None for x in header)):
        return rows
    if any(re.search(r"(?<![a-z])im(ag|aginary)?(?![a-z])", x.lower()) for x in header):
        raise DataError(
            "has real and imaginary parts in columns of their own; expected numbers such as 1+2j."
        )
    if not header[0]:
        return [(number, fields[1:]) for number, fields in body]
    first = [fields[0] for _, fields in body]
    if len(body) > 1 and any(first == [str(k + base) for k in range(len(body))] for base in (0, 1)):
        raise DataError(f"has a column {header[0]!r} that counts the rows; expected channels only.")
    return body
