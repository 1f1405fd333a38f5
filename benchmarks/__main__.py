"""Run the races and the costs, and write their tables and plot."""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import races
from benchmarks.costs import COSTS
from benchmarks.races import RACES, Curve

Heats = list[dict[str, Curve]]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "cvxpy", "pymanopt")
    )
    processor = named[1] if named else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {libraries}."


def best_of(heat: dict[str, Curve]) -> float:
    return max(curve.values.max() for curve in heat.values())


def table(name: str, heats: Heats) -> list[str]:
    race = RACES[name]
    lines = [
        f"**{name}**: {race.description}; {race.seconds:g} s each.\n",
        "| method | to 99% (s) | to 99.9% (s) | over auto | share of the best |",
        "|---|--:|--:|--:|--:|",
    ]
    times = {
        method: np.array(
            [[heat[method].time_to(s * best_of(heat)) for s in (0.99, 0.999)] for heat in heats]
        )
        for method in heats[0]
    }
    for method, own in times.items():
        # A seed on which neither reaches the level says nothing about which is faster.
        pairs = zip(own[:, 1], times["auto"][:, 1], strict=True)
        ratios = [mine / auto for mine, auto in pairs if min(mine, auto) < np.inf]
        figures = [*np.median(own, axis=0), np.median(ratios or np.inf)]
        cells = [f"{figure:.3g}" if 0 < figure < np.inf else "–" for figure in figures]
        share = np.median([heat[method].values.max() / best_of(heat) for heat in heats])
        lines.append(f"| {method} | {' | '.join(cells)} | {share:.2%} |")
    return [*lines, ""]


def plot(results: dict[str, Heats]) -> Figure:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    legend = {}
    for ax, (name, heats) in zip(figure.subplots(2, 3).flat, results.items(), strict=False):
        for k, (method, curve) in enumerate(heats[0].items()):
            gap = np.maximum(1 - np.maximum.accumulate(curve.values) / best_of(heats[0]), 1e-6)
            style = {"linestyle": "-" if method in races.ALGORITHMS else "--", "color": f"C{k}"}
            (legend[method],) = ax.loglog(curve.times, gap, linewidth=1.2 + 1.3 * (k == 0), **style)
        ax.axhline(1e-3, color="grey", linewidth=0.5)
        ax.set(title=name, xlabel="seconds", ylabel="gap to the best value", ylim=(1e-5, 1.5))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--races", nargs="*", choices=list(RACES), default=list(RACES))
    parser.add_argument("--no-costs", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("docs/measured"), help="a folder")
    settings = parser.parse_args()
    settings.out.mkdir(parents=True, exist_ok=True)
    lines, results = [], {}

    def show(new: list[str]) -> None:
        lines.extend(new)
        print("\n".join(new), flush=True)

    show([f"Medians over {settings.seeds} seeds. {hardware()}", ""])
    for name in settings.races:
        results[name] = list(races.run(RACES[name], settings.seeds))
        show(table(name, results[name]))
    if not settings.no_costs:
        show(["| cost | measured |", "|---|---|"])
        for cost in COSTS:
            show([f"| {what} | {figure} |" for what, figure in cost()])
    (settings.out / "benchmark.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    plot(results).savefig(settings.out / "benchmark.png", dpi=110)


if __name__ == "__main__":
    main()
