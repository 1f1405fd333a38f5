"""
Max-min beamforming
===================

Raise the worst SINR of four users, with a budget for each of six antennas.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import fpkit as fp

h = np.random.default_rng(0).standard_normal((4, 6, 2)) @ [1, 1j]
W = cp.Variable((6, 4), complex=True)

sinrs = []
for k in range(4):
    heard = [cp.square(cp.abs(h[k] @ W[:, j])) for j in range(4)]
    sinrs.append(heard.pop(k) / (sum(heard) + 0.1))

result = fp.solve(cp.Problem(cp.Maximize(cp.minimum(*sinrs)), [cp.sum_squares(W, axis=1) <= 0.2]))
print(result)
print("SINRs in dB:", np.round([10 * np.log10(sinr.value) for sinr in sinrs], 3))

result.plot()
plt.show()
