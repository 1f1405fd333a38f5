"""
Discriminant analysis
=====================

Project four classes onto a plane, so that the distances between their means are large against the
scatter within them. Maximising the total can leave two classes on top of each other; maximising the
worst pair's separation does not.
"""

from itertools import combinations

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import fpkit as fp

rng = np.random.default_rng(0)
centres = 1.5 * rng.standard_normal((4, 6))
classes = [centre + rng.standard_normal((60, 6)) for centre in centres]
means = [points.mean(axis=0) for points in classes]
within = np.mean([np.cov(points.T) for points in classes], axis=0)

P = cp.Variable((6, 2))
spread = cp.sum_squares(np.linalg.cholesky(within).T @ P)
separations = [cp.sum_squares((a - b) @ P) / spread for a, b in combinations(means, 2)]

for name, objective in ("in total", sum(separations)), ("at worst", cp.minimum(*separations)):
    fp.solve(cp.Problem(cp.Maximize(objective), [cp.sum_squares(P) <= 1]), warm_start=False)
    print(f"best {name}:", np.round([separation.value for separation in separations], 2))

for points in classes:
    plt.scatter(*(points @ P.value).T, s=12)
plt.show()
