"""
Movable antennas
================

Four antennas slide along a rail of six wavelengths, and must stay half a wavelength apart. Each of
three users is reached over five paths, so its channel changes along the rail. One solve places the
antennas and designs the beamformers. The picture shows where they go.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import fpkit as fp

rng = np.random.default_rng(2)
paths = rng.standard_normal((3, 5, 2)) @ [1, 1j] / np.sqrt(10)
waves = 2 * np.pi * np.cos(rng.uniform(0, np.pi, (3, 5)))
W = cp.Variable((4, 3), complex=True, name="W")
budget = cp.sum_squares(W) <= 10


def channels(positions):
    return cp.vstack(
        [g @ fp.phasor(cp.outer(k, positions)) for g, k in zip(paths, waves, strict=True)]
    )


def sum_rate(positions):
    return cp.Maximize(cp.sum(fp.rates(channels(positions) @ W)) / np.log(2))


uniform = 2.25 + 0.5 * np.arange(4)
fixed = fp.solve(cp.Problem(sum_rate(uniform), [budget]))

x = cp.Variable(4, name="x", bounds=[0, 6])
result = fp.solve(cp.Problem(sum_rate(x), [budget, cp.diff(x) >= 0.5]), starts=8, warm_start=False)
print(result)

rail = np.linspace(0, 6, 400)
figure, ax = plt.subplots(layout="constrained")
for user, gains in enumerate(np.abs(channels(rail).value) ** 2, start=1):
    ax.plot(rail, gains, label=f"user {user}")
ax.plot(x.value, np.full(4, -0.2), "k^", label=f"moved: {result.value:.1f} bit/s/Hz")
ax.plot(uniform, np.full(4, -0.4), "^", color="0.6", label=f"fixed: {fixed.value:.1f} bit/s/Hz")
ax.set(xlabel="position (wavelengths)", ylabel="channel gain")
figure.legend(loc="outside upper center", ncols=3)
plt.show()
