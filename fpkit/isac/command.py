"""The command `python -m fpkit.isac`."""

import argparse
import io
import json
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

import fpkit as fp
from fpkit.isac import flags
from fpkit.isac.files.arrays import check_suffix, check_writable
from fpkit.isac.files.networks import load_network, load_solution, save_solution
from fpkit.isac.files.values import counted, span
from fpkit.isac.flags import parser
from fpkit.isac.model import Solution, solve
from fpkit.isac.network import Array, Network
from fpkit.isac.scenario import draw_network, watts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOLVER = ("algorithm", "curvature", "max_iters", "tol", "time_limit", "starts", "seed")
#: The exit status that shells give to a program stopped by Ctrl-C.
_INTERRUPTED = 130


def main(arguments: list[str] | None = None) -> int:
    """Run the command and return its exit status."""
    settings = parser().parse_args(arguments)
    try:
        flags.check(settings)
        _check_outputs(settings)
        network = _network(settings)
        print(_description(network), file=sys.stderr if settings.json else sys.stdout, flush=True)
        with _first_interrupt() as interrupted:
            solution = _solve(network, settings, interrupted)
        print(json.dumps(_summary(solution)) if settings.json else _report(network, solution))
        if settings.out:
            save_solution(settings.out, solution, vars(settings))
        if settings.plot:
            _plot(solution.result, Path(settings.plot))
    except fp.FPError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
    return _INTERRUPTED if interrupted.is_set() else 0


@contextmanager
def _first_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so the solve can end in order. A second one raises."""
    event, usual = threading.Event(), signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield event
        return

    def note(*_: object) -> None:
        event.set()
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, note)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, usual)


def _check_outputs(settings: argparse.Namespace) -> None:
    if settings.out:
        check_suffix(settings.out)
    if settings.plot:
        _check_plot(Path(settings.plot))
    for path in filter(None, (settings.out, settings.plot)):
        check_writable(path)
        if settings.network and Path(path).resolve() == Path(settings.network).resolve():
            raise fp.OptionError(f"{path} is the network file; writing there would destroy it.")


def _check_plot(path: Path) -> None:
    """Draw a trial figure, since some formats need a program or a library that may be absent."""
    from matplotlib.backend_bases import FigureCanvasBase
    from matplotlib.figure import Figure

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise fp.OptionError(f"--plot {path} has an unknown ending; expected .png, .pdf or .svg.")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise fp.DataError(f"--plot {path} cannot be written (the file is read-only).")
    (figure := Figure(figsize=(1, 1))).text(0, 0, "trial")
    _save(figure, io.BytesIO(), path)


def _network(settings: argparse.Namespace) -> Network:
    changes: dict[str, Any] = {}
    if settings.network:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", UserWarning)
            network = load_network(
                settings.network,
                settings.streams,
                key=settings.key,
                axes=settings.axes and " ".join(settings.axes),
                select=settings.select and flags.selection(settings.select),
                serving=settings.serving,
                power_dbm=settings.power_dbm,
                noise_dbm=settings.noise_dbm,
            )
        for doubt in doubts:
            print(f"warning: {doubt.message}", file=sys.stderr)
    else:
        sizes = {name: size for name in flags.SIZES if (size := getattr(settings, name))}
        levels = {"power": settings.power_dbm, "noise": settings.noise_dbm}
        powers = {name: watts(level) for name, level in levels.items() if level is not None}
        network = draw_network(settings.seed, streams=settings.streams, **sizes, **powers)
    if settings.beta is not None:
        changes["beta"] = settings.beta
    if settings.start:
        changes |= {"W0": load_solution(settings.start).beamformers, "streams": settings.streams}
    return network.but(**changes) if changes else network


def _description(network: Network) -> str:
    """The sizes and powers that will be solved for, so that a misread file shows at once."""

    def level(power: Array) -> str:
        with np.errstate(divide="ignore"):
            return f"{span(power, '.4g')} W ({span(10 * np.log10(power) + 30, '.4g')} dBm)"

    receive = [len(user[0]) for cell in network.H for user in cell]
    lines = {
        "network": f"{counted(len(network.H), 'cell')}, {counted(network.users, 'user')} per cell",
        "stations": f"{counted(network.antennas, 'antenna')}, power {level(network.power)}",
        "users": f"{counted(receive, 'antenna')}, noise {level(network.noise)}, "
        f"{counted(np.concatenate(network.streams), 'stream')}, "
        f"weight {span(np.concatenate(network.omega))}",
    }
    if radar := network.sensing:
        lines["radars"] = (
            f"{counted([len(row[0]) for row in radar.G], 'antenna')}, "
            f"noise {level(radar.radar_noise)}, beta {span(radar.beta)}"
        )
    return "".join(f"{name:<12}{text}\n" for name, text in lines.items())


def _solve(
    network: Network, settings: argparse.Namespace, interrupted: threading.Event
) -> Solution:
    options = {name: getattr(settings, name) for name in _SOLVER}
    with tqdm(
        bar_format="iteration {n}{postfix}, {elapsed}",
        delay=1e-9,
        mininterval=0.2 if sys.stderr.isatty() else 2,
        disable=settings.json,
    ) as bar:

        def show(progress: fp.Progress) -> bool:
            bar.set_postfix_str(f"objective {progress.value:.6f}", refresh=False)
            bar.update()
            return interrupted.is_set()

        solution = solve(network, settings.min_fisher, callback=show, **options)
    if interrupted.is_set() and solution.result.status == "user_limit":
        return replace(solution, result=replace(solution.result, stop_reason="interrupted"))
    return solution


def _summary(solution: Solution) -> dict[str, Any]:
    result = solution.result
    return {
        "objective": result.value,
        "status": result.status,
        "stop_reason": result.stop_reason,
        "algorithm": result.plan.algorithm,
        "iterations": result.iterations,
        "seconds": float(result.times[-1]),
        "stationarity": result.stationarity if np.isfinite(result.stationarity) else None,
        "sum_rate": solution.sum_rate,
        "rates": [cell.tolist() for cell in solution.rates],
        "fisher_information": solution.fisher.tolist(),
        "history": result.history.tolist(),
    }


def _report(network: Network, solution: Solution) -> str:
    result, sensing = solution.result, solution.fisher.size > 0
    rows = [(str(l), network.users[l], cell.sum()) for l, cell in enumerate(solution.rates)]
    rows.append(("all", sum(network.users), solution.sum_rate))
    lines = ["cell  users  rate (bit/s/Hz)" + "  Fisher information" * sensing]
    for k, (cell, users, rate) in enumerate(rows):
        lines.append(f"{cell:>4}  {users:>5}  {rate:>15.3f}")
        if sensing:
            lines[-1] += f"  {np.append(solution.fisher, solution.fisher.sum())[k]:>18.4e}"
    return "\n".join(
        [
            *lines,
            f"\nobjective   {result.value:.6f} (nats{' + beta J' * sensing})",
            f"status      {result.status}: {result.stop_reason}",
            f"iterations  {result.iterations} of {result.plan.algorithm}, {result.plan.step} step",
            f"time        {result.times[-1]:.2f} s",
        ]
    )


def _plot(result: fp.Result, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    result.plot(figure.subplots())
    _save(figure, path, path)


def _save(figure: "Figure", target: Path | io.BytesIO, path: Path) -> None:
    try:
        figure.savefig(target, format=path.suffix[1:].lower())
    except Exception as error:  # each of Matplotlib's backends has its own
        reason = str(error).partition("\n")[0]
        raise fp.DataError(f"--plot {path} cannot be written ({reason}).") from None
