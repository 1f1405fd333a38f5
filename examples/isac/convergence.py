"""
Convergence with many and with few antennas
===========================================

The paper's three algorithms and "auto", against iterations and against time.
"""

import matplotlib.pyplot as plt
from study import ALGORITHMS, Study, draw_convergence, run

study = Study()
_, rows = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for axes, antennas in zip(rows, study.size((16, 4), (128, 4)), strict=True):
    print(f"{antennas} antennas")
    sizes = {"antennas": antennas, "users": study.size(3, 45), "iterations": study.size(40, 120)}
    draw_convergence(axes, study.sweep(run, {"algorithm": ALGORITHMS, **sizes}), "algorithm")
    axes[0].set_title(f"{antennas} antennas", loc="left")
study.finish("convergence")
