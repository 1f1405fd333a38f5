import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from fpkit import isac
from fpkit.isac import command
from tests.support import ROOT

SMALL = ["--cells", "2", "--users", "2", "--antennas", "4"]


def test_json_is_one_object_and_the_objective_is_nats_plus_beta_j():
    arguments = [sys.executable, "-m", "fpkit.isac", *SMALL, "--beta", "1e-9", "--json"]
    found = json.loads(subprocess.run(arguments, capture_output=True, check=True, cwd=ROOT).stdout)
    parts = found["sum_rate"] * np.log(2) + 1e-9 * sum(found["fisher_information"])
    assert (found["status"], found["objective"]) == ("optimal", pytest.approx(parts))


def test_report_plot_and_warm_start(tmp_path, capsys):
    out, plot = str(tmp_path / "out.mat"), tmp_path / "plot.png"
    assert (
        command.main(
            [*SMALL, "--algorithm", "fast", "--max-iters", "5", "--out", out, "--plot", str(plot)]
        )
        == 0
    )
    printed = capsys.readouterr()
    assert "bit/s/Hz" in printed.out
    assert "iteration 5" in printed.err
    assert plot.read_bytes().startswith(b"\x89PNG")
    command.main([*SMALL, "--start", out, "--json"])
    assert f"{json.loads(capsys.readouterr().out)['history'][0]:.6f}" in printed.out


def test_ctrl_c_still_reports_and_saves_the_best_point(monkeypatch, tmp_path, capsys):
    def solve(*arguments, callback, **options):
        def press(progress):
            if progress.iteration == 3:
                signal.raise_signal(signal.SIGINT)
            return callback(progress)

        return isac.solve(*arguments, callback=press, **options)

    monkeypatch.setattr(command, "solve", solve)
    usual = signal.getsignal(signal.SIGINT)
    assert command.main([*SMALL, "--tol", "0", "--json", "--out", str(tmp_path / "out.npz")]) == 130
    found = json.loads(capsys.readouterr().out)
    assert (found["iterations"], found["stop_reason"]) == (3, "interrupted")
    assert isac.load_solution(tmp_path / "out.npz").history.tolist() == found["history"]
    assert signal.getsignal(signal.SIGINT) is usual


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--network", "missing.npz"], "cannot be read"),
        (["--network", __file__], "of another kind"),
        (["--network", __file__, "--users", "3"], "a file has its own"),
        (["--out", "missing/out.npz"], "cannot be written"),
        (["--out", "out.txt"], "expected .npz or .mat"),
        (["--plot", "plot.doc"], "unknown ending"),
        (["--users", "0"], "no user"),
        (["--antennas", "-1"], "at least 1"),
    ],
)
def test_bad_input_gets_one_line_before_any_solve(monkeypatch, capsys, arguments, message):
    monkeypatch.setattr(command, "solve", None)
    assert command.main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
