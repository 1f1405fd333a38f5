"""
The map of the network
======================

Seven wrapped cells, users near their edges, and the five target positions.
"""

import matplotlib.pyplot as plt
import numpy as np
from study import Study

from fpkit import isac

study = Study()
geometry = isac.draw_geometry(users=study.size(5, 15))
corners = 800 / np.sqrt(3) * np.exp(1j * np.pi * (np.arange(7) + 0.5) / 3)

_, ax = plt.subplots(figsize=(6, 6), layout="constrained")
for station, users in zip(geometry.stations, geometry.users, strict=True):
    ax.plot((station + corners).real, (station + corners).imag, color="lightgrey")
    ax.scatter(users.real, users.imag, s=12, zorder=2)
ax.plot(geometry.stations.real, geometry.stations.imag, "k^", label="station")
targets = np.array(list(isac.TARGETS.values()))
ax.plot(targets.real, targets.imag, "r*", markersize=12, label="target")
for name, target in isac.TARGETS.items():
    ax.annotate(name, (target.real + 35, target.imag + 35))
ax.set(aspect="equal", xlabel="metres", ylabel="metres")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
study.finish("network_map")
