"""Break a long line of Python inside its brackets."""

import re

WIDTH, INDENT = 96, "    "
#: Where a line may break, from the loosest joint to the tightest.
_JOINTS = [
    re.compile(x)
    for x in (" (?=(for|if) )", "(?<=,) ", " (?=[<>=]= )", " (?=[-+] )", " (?=[*/@] )")
]


def broken(line: str, indent: str) -> list[str]:
    """The longest bracket of the line is opened, and what it holds gets lines of its own."""
    if len(indent + line) <= WIDTH:
        return [indent + line]
    depths = _depths(line)
    opening = [k for k, x in enumerate(line) if x in "([{" and not depths[k]]
    spans = [(k, depths.index(0, k + 1)) for k in opening]
    if not spans:
        return [indent + line]
    first, last = max(spans, key=lambda span: span[1] - span[0])
    inside = _inside(line[first + 1 : last], indent + INDENT)
    return [indent + line[: first + 1], *inside, indent + line[last:]]


def bracketed(lead: str, value: str, indent: str) -> list[str]:
    """An assignment or a `return`, with brackets around a long value that has joints."""
    needs_them = len(indent + lead + value) > WIDTH and _cuts(value)
    return broken(f"{lead}({value})" if needs_them else lead + value, indent)


def _inside(text: str, indent: str) -> list[str]:
    if len(indent + text) <= WIDTH or not (cuts := _cuts(text)):
        return broken(text, indent)
    pieces = (text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True))
    return [row for piece in pieces for row in _inside(piece, indent)]


def _cuts(text: str) -> list[int]:
    depths = _depths(text)
    found = (
        [x.start() for x in joint.finditer(text) if not depths[x.start()]] for joint in _JOINTS
    )
    return next(filter(None, found), [])


def _depths(text: str) -> list[int]:
    """For each character, the number of brackets around it."""
    depths, depth = [], 0
    for character in text:
        depth -= character in ")]}"
        depths.append(depth)
        depth += character in "([{"
    return depths
