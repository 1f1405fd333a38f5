r"""
A sensing signal beside the data
================================

A station serves two users with the beamformers :math:`W`, and adds a sensing signal of covariance
:math:`S`, which the users hear as interference. All antennas send the same power, and together they
should light three directions evenly. The picture shows the beam pattern of
:math:`WW^{\mathsf H} + S`, which suffers as the users' SINR floor rises.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import fpkit as fp

H = np.random.default_rng(0).standard_normal((2, 12, 2)) @ [1, 1j] / np.sqrt(2)
degrees = np.linspace(-90, 90, 181)
steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(12)))
wanted = 22.0 * (np.abs(degrees[:, None] - [-45, 0, 45]).min(axis=1) <= 12)

W = cp.Variable((12, 2), complex=True, name="W")
S = cp.Variable((12, 12), hermitian=True, name="S")
covariance, floor = W @ W.H + S, cp.Parameter(nonneg=True)
pattern = cp.real(cp.diag(steering @ covariance @ steering.conj().T))
constraints = [S >> 0, cp.real(cp.diag(covariance)) == 1]
for k, h in enumerate(H):
    signal = cp.square(cp.abs(h @ W[:, k]))
    received = cp.real(h @ covariance @ h.conj())
    constraints.append(signal / (received - signal + 1) >= floor)
problem = cp.Problem(cp.Minimize(cp.sum_squares(pattern - wanted)), constraints)

figure, ax = plt.subplots(layout="constrained")
ax.fill_between(degrees, wanted, color="0.9", label="wanted")
for floor_db in 5, 14, 15.5:
    floor.value = 10 ** (floor_db / 10)
    result = fp.solve(problem, warm_start=False)
    ax.plot(degrees, pattern.value, label=f"SINR ≥ {floor_db} dB")
print(result, result.plan, sep="\n")

ax.set(xlabel="direction (degrees)", ylabel="radiated power")
figure.legend(loc="outside upper center", ncols=4)
plt.show()
