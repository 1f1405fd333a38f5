"""
Secrecy rate
============

One rate is to be large and another small. The sender shares its power between the message and
noise that is aimed at the eavesdropper.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import fpkit as fp

rng = np.random.default_rng(1)
receiver = rng.standard_normal((1, 3, 2)) @ [1, 1j]
eavesdropper = 2 * receiver + rng.standard_normal((2, 3, 2)) @ [1, 1j]  # nearer, and in line
message, jamming = cp.Variable(3, complex=True), cp.Variable((3, 2), complex=True)


def rate(channel):
    return fp.rate(channel @ message, np.eye(len(channel)) + fp.gram(channel @ jamming))


budget = cp.sum_squares(message) + cp.sum_squares(jamming) <= 10
result = fp.solve(cp.Problem(cp.Maximize(rate(receiver) - rate(eavesdropper)), [budget]))
print(result)
print(f"power spent on jamming: {cp.sum_squares(jamming).value:.2f} of 10")

result.plot()
plt.show()
