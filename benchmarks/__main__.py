"""Run the parts of the benchmark, and write each one's tables to a file of its own."""

import argparse
import os
import platform
import re
from functools import partial
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    batches,
    beamforming,
    convergence,
    costs,
    growth,
    links,
    paper_size,
    starts,
    surface,
)
from benchmarks.measuring import Settings
from benchmarks.races import RACES

PARTS = {
    "convergence": convergence.part,
    "costs": costs.part,
    "links": links.part,
    "beamforming": beamforming.part,
    "fisher": paper_size.fisher_floors,
    "surface": surface.part,
    "batches": batches.part,
    "growth": growth.part,
    "starts": starts.part,
    "reading": paper_size.reading,
}


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "cvxpy", "pymanopt", "unopy")
    )
    processor = named[1] if named else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {libraries}."


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"all by default: {', '.join(PARTS)}")
    add(
        "--networks",
        "--races",
        nargs="*",
        choices=list(RACES),
        default=list(RACES),
        help="those on which the part 'convergence' runs",
    )
    add("--no-costs", action="store_true", help="leave out the part 'costs'")
    add("--seeds", type=int, default=3)
    add("--quick", action="store_true", help="only try the parts, at tiny sizes or short limits")
    add("--out", type=Path, help="a folder: docs/measured by default, and none with --quick")
    given = parser.parse_args()
    if unknown := [name for name in given.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if given.seeds < 1:
        parser.error("--seeds must be at least 1")
    return given


def main() -> None:
    given = arguments()
    settings = Settings(1 if given.quick else given.seeds, given.quick)
    out = given.out or settings.size(Path("docs/measured"), None)
    if out:
        out.mkdir(parents=True, exist_ok=True)
    picture = out and out / "benchmark.png"
    parts = PARTS | {
        "convergence": partial(convergence.part, names=given.networks, picture=picture),
        "growth": partial(growth.part, picture=out and out / "growth.png"),
    }
    beamforming.max_min_run(beamforming.channels(0, 2, 2))  # so that no part times first imports
    for name in given.parts or parts:
        if name == "costs" and given.no_costs:
            continue
        print(f"\n## {name}\n", flush=True)
        lines = []
        for line in parts[name](settings):
            print(line, flush=True)
            lines.append(line)
        if out:
            text = "\n".join(lines).rstrip() + f"\n\nMeasured on {hardware()}\n"
            file = "benchmark.md" if name == "convergence" else f"benchmark_{name}.md"
            (out / file).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
