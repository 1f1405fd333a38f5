"""
The three choices of λ
======================

The fast algorithm with the largest eigenvalue, the Frobenius norm and the trace.
"""

import matplotlib.pyplot as plt
from study import Study, draw_convergence, run

study = Study()
grid = {"algorithm": "fast", "curvature": ["eigenvalue", "frobenius", "trace"]}
grid |= study.size({"antennas": 16, "users": 3, "iterations": 80}, {"iterations": 200})

_, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
draw_convergence(axes, study.sweep(run, grid), "curvature")
study.finish("curvature_choices")
