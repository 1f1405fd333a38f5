"""
Energy efficiency
=================

A sum of rates over a power, in watts, with a least rate for every link. The rates are bounded
inside the ratio, and the constraints by the same bounds.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import fpkit as fp

gains = 1e-10 * (np.eye(4) + 0.05 * np.random.default_rng(0).uniform(size=(4, 4)))
own, noise, circuits = np.diag(gains), 1e-13, 0.05

p = cp.Variable(4, nonneg=True)
bits = cp.log(1 + cp.multiply(own, p) / ((gains - np.diag(own)) @ p + noise)) / np.log(2)
efficiency = cp.sum(bits) / (cp.sum(p) + circuits)

result = fp.solve(cp.Problem(cp.Maximize(efficiency), [p <= 0.2, bits >= 2.3]))
print(result.plan)
print(f"{result.value:.2f} bit/Hz/J with {np.round(1e3 * p.value, 2)} mW")
print("rates:", bits.value.round(3))

result.plot()
plt.show()
