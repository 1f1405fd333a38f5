"""
More antennas, and more power
=============================

The sum rate and the Fisher information against the number of antennas, and against each station's
power. In the first row each algorithm is stopped early: after 10 iterations at the quick size, and
after 5 s at the paper's.
"""

import matplotlib.pyplot as plt
from study import ALGORITHMS, Study, draw_both, run, show

from fpkit import isac


def run_at(dBm, **sizes):
    return run(power=isac.watts(dBm), **sizes)


study = Study()
grid = {"antennas": study.size([4, 8, 16], [8, 16, 32, 64, 128]), "users": study.size(2, 15)}
limited = study.sweep(run, grid | {"algorithm": ALGORITHMS} | study.limit(10, seconds=5))
converged = study.sweep(run, grid)
powers = {
    "dBm": [10, 20, 30, 40, 50, 60],
    "antennas": study.size(8, 128),
    "iterations": study.size(60, 1000),
}
powered = study.sweep(run_at, grid | powers)
show(limited, "antennas", "algorithm", "rate", "fisher", "status")
show(converged, "antennas", "rate", "fisher", "status")
show(powered, "dBm", "rate", "fisher", "status")

figure, rows = plt.subplots(3, 2, figsize=(10, 9), layout="constrained")
for algorithm in ALGORITHMS:
    draw_both(rows[0], limited, "antennas", algorithm, algorithm=algorithm)
draw_both(rows[1], converged, "antennas", "auto")
draw_both(rows[2], powered, "dBm", "auto")
titles = study.limited, "auto, without one", "auto, against power"
for axes, title in zip(rows, titles, strict=True):
    axes[0].set_title(title, loc="left")
figure.legend(handles=rows[0, 0].lines, loc="outside upper center", ncols=len(ALGORITHMS))
study.finish("antennas_and_power")
