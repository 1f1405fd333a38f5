import runpy
import sys

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT

SCRIPTS = sorted(path for path in (ROOT / "examples").rglob("*.py") if path.name != "study.py")


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_an_example_runs_and_draws(script, monkeypatch):
    plt.close("all")
    monkeypatch.setattr(sys, "argv", [script.name])
    monkeypatch.syspath_prepend(script.parent)
    names = runpy.run_path(str(script), run_name="__main__")
    assert all(ax.has_data() for ax in plt.gcf().axes)
    assert plt.gcf().axes
    assert "result" not in names or names["result"].status == "optimal"
