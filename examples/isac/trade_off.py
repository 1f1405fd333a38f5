"""
Rate against Fisher information
===============================

The rates' weight ω runs from 1e-10 to 1e10 while β stays fixed. On the left each algorithm is
stopped early: after 10 iterations at the quick size, and after 6 s at the paper's. On the right
"auto" runs to convergence, for three levels of the users' noise.
"""

import matplotlib.pyplot as plt
from study import ALGORITHMS, Study, column, run, show

from fpkit import isac

study = Study()
grid = {"omega": [1e-10, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 1, 1e10]}
grid |= study.size({"antennas": 8, "users": 2, "beta": 1e-9}, {"users": 15})
noises = {dbm: float(isac.watts(dbm)) for dbm in (-80, -70, -60)}

limited = study.sweep(run, grid | {"algorithm": ALGORITHMS} | study.limit(10, seconds=6))
converged = study.sweep(run, grid | {"noise": list(noises.values())})
show(limited, "omega", "algorithm", "rate", "fisher", "status")
show(converged, "omega", "noise", "rate", "fisher", "status")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for algorithm in ALGORITHMS:
    left.plot(
        *(column(limited, k, algorithm=algorithm) for k in ("fisher", "rate")),
        "o-",
        label=algorithm,
    )
for dbm, noise in noises.items():
    right.plot(
        *(column(converged, k, noise=noise) for k in ("fisher", "rate")), "o-", label=f"{dbm} dBm"
    )
for ax, title in ((left, study.limited), (right, "at convergence, by the users' noise")):
    ax.set(title=title, xlabel="total Fisher information", ylabel="sum rate (bit/s/Hz)")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
study.finish("trade_off")
