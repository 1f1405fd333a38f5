"""
Phase shifts of a reflecting surface
====================================

The channel is affine in the surface's phases, and the signal is affine in the beamformer, but not
in both. So two problems take turns, each with the other's variable as a parameter.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import fpkit as fp

rng = np.random.default_rng(0)
direct, towards, onwards = (
    0.2 * rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in [(2, 4), (64, 4), (2, 64)]
)


def rate(phases, beams):
    return fp.rate((direct + onwards @ cp.diag(phases) @ towards) @ beams, np.eye(2))


phases, fixed_phases = cp.Variable(64, complex=True), cp.Parameter(64, complex=True)
beams, fixed_beams = cp.Variable((4, 2), complex=True), cp.Parameter((4, 2), complex=True)
transmit = cp.Problem(cp.Maximize(rate(fixed_phases, beams)), [cp.sum_squares(beams) <= 1])
reflect = cp.Problem(cp.Maximize(rate(phases, fixed_beams)), [cp.abs(phases) == 1])

phases.value, rates = np.ones(64), []
for _ in range(8):
    fixed_phases.value = phases.value
    rates.append(transmit.solve(method="fp"))
    fixed_beams.value = beams.value
    rates.append(reflect.solve(method="fp"))
print(f"from {rates[0]:.3f} nats with equal phases to {rates[-1]:.3f}")

plt.plot(rates, "o-")
plt.xlabel("turn")
plt.ylabel("rate (nats)")
plt.show()
