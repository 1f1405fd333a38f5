"""
Secrecy rate
============

One rate is to be large and another small. A helper with two antennas jams the eavesdropper, and
tries to spare the receiver.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import fpkit as fp

rng = np.random.default_rng(1)
message, jamming = cp.Variable(2, complex=True), cp.Variable(2, complex=True)


def rate(antennas):
    from_sender, from_helper = rng.standard_normal((2, antennas, 2, 2)) @ [1, 1j]
    return fp.rate(from_sender @ message, np.eye(antennas) + fp.gram(from_helper @ jamming))


secrecy = cp.Maximize(rate(antennas=1) - rate(antennas=2))
for helper in (0, 10):
    budgets = [cp.sum_squares(message) <= 10, cp.sum_squares(jamming) <= helper]
    result = fp.solve(cp.Problem(secrecy, budgets), warm_start=False)
    print(f"{result.value:.3f} nats with a helper's power of {helper}")

result.plot()
plt.show()
