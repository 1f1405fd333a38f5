"""The command `python -m fpkit.isac`."""

import argparse
import json
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import fpkit as fp
from fpkit.isac.arrays import check_suffix, check_writable
from fpkit.isac.files import load_network, load_solution, save_solution
from fpkit.isac.model import Solution, solve
from fpkit.isac.network import Network
from fpkit.isac.scenario import draw_network, watts

_SIZES = {
    "cells": "cells, from 1 to 7 (7)",
    "users": "users in each cell (45)",
    "antennas": "transmit antennas at each station (128)",
    "radar_antennas": "radar antennas at each station (as many as transmit antennas)",
    "user_antennas": "antennas of each user (4)",
}
_SOLVER = ("algorithm", "curvature", "max_iters", "tol", "time_limit", "starts", "seed")
#: The exit status that shells give to a program stopped by Ctrl-C.
_INTERRUPTED = 130


def parser() -> argparse.ArgumentParser:
    command = argparse.ArgumentParser(
        prog="python -m fpkit.isac",
        description="Design multi-cell ISAC beamformers, for the paper's network or for your own.",
    )
    add = command.add_argument_group("a drawn network; the defaults are the paper's").add_argument
    for name, meaning in _SIZES.items():
        add(_flag(name), type=int, metavar="N", help=meaning)
    add = command.add_argument_group("the problem").add_argument
    add("--network", metavar="FILE", help="read the network from a .npz or .mat file instead")
    add("--streams", type=int, metavar="N", help="streams for each user (as many as possible)")
    add("--power-dbm", type=float, metavar="P", help="each station's budget (20, or the file's)")
    add("--beta", type=float, help="weight of the Fisher information (1e-14, or the file's)")
    add(
        "--min-fisher",
        type=float,
        metavar="J",
        help="maximise the rates with this much at each station",
    )
    add = command.add_argument_group("the solver").add_argument
    add("--algorithm", choices=["auto", "conventional", "nonhomogeneous", "fast"], default="auto")
    add("--curvature", choices=["eigenvalue", "frobenius", "trace"], default="eigenvalue")
    add("--max-iters", type=int, default=2000, metavar="N", help="(%(default)s)")
    add("--tol", type=float, default=1e-4, help="stationarity residual to stop at (%(default)s)")
    add("--time-limit", type=float, metavar="SECONDS")
    add("--starts", type=int, default=1, metavar="N", help="keep the best of N starts (1)")
    add("--seed", type=int, default=0, help="for the network and the starts (0)")
    add("--start", "--warm-start", metavar="FILE", help="start from a file that --out wrote")
    add = command.add_argument_group("output").add_argument
    add("--out", metavar="FILE", help="write the solution to a .npz or .mat file")
    add("--plot", metavar="FILE", help="draw the objective against the iterations")
    add("--json", action="store_true", help="print one JSON object, and no progress")
    return command


def main(arguments: list[str] | None = None) -> int:
    """Run the command and return its exit status."""
    settings = parser().parse_args(arguments)
    try:
        _check_outputs(settings)
        network = _network(settings)
        with _first_interrupt() as interrupted:
            solution = _solve(network, settings, interrupted)
        print(json.dumps(_summary(solution)) if settings.json else _report(network, solution))
        if settings.out:
            save_solution(settings.out, solution, vars(settings))
        if settings.plot:
            _plot(solution.result, settings.plot)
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


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check_outputs(settings: argparse.Namespace) -> None:
    if settings.out:
        check_suffix(settings.out)
    if settings.plot:
        from matplotlib.backend_bases import FigureCanvasBase

        if Path(settings.plot).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise fp.OptionError(
                f"{settings.plot} has an unknown ending; expected .png, .pdf or .svg."
            )
    for path in filter(None, (settings.out, settings.plot)):
        check_writable(path)
        if settings.network and Path(path).resolve() == Path(settings.network).resolve():
            raise fp.OptionError(f"{path} is the network file; writing there would destroy it.")


def _network(settings: argparse.Namespace) -> Network:
    sizes = {name: value for name in _SIZES if (value := getattr(settings, name)) is not None}
    if settings.seed < 0:
        raise fp.OptionError(f"--seed is {settings.seed}; expected at least 0.")
    if settings.network and sizes:
        raise fp.OptionError(
            f"{_flag(next(iter(sizes)))} sizes a drawn network; a file has its own."
        )
    if settings.network:
        network = load_network(settings.network, settings.streams)
    else:
        network = draw_network(settings.seed, streams=settings.streams, **sizes)
    changes: dict[str, Any] = {}
    if settings.power_dbm is not None:
        changes["power"] = watts(settings.power_dbm)
    if settings.beta is not None:
        changes["beta"] = settings.beta
    if settings.start:
        changes |= {"W0": load_solution(settings.start).beamformers, "streams": settings.streams}
    return network.but(**changes) if changes else network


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


def _plot(result: fp.Result, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    result.plot(figure.subplots())
    figure.savefig(path)
