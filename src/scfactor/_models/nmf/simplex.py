"""The usage step of Taslaman and Nilsson: one column at a time, projected exactly onto the simplex."""

import numpy as np

from scfactor._engine.jit import kernel

PROXIMAL = 1e-5
"""The weight δ of a proximal term, relative to the curvature of its block."""


@kernel
def project_to_simplex(v: np.ndarray, total: float, threshold: float, out: np.ndarray) -> float:
    """Set `out` to the nearest point to v that is non-negative and sums to `total`: max(v − τ, 0).

    It returns τ, the paper's −C, for which `threshold` is a guess. The sum is convex and piecewise
    linear in τ, so Newton's method ends at the exact root, and needs no sorting.
    """
    n_steps, previous = 0, 0
    while True:
        count, excess = 0, 0.0
        for i in range(len(v)):
            count += v[i] > threshold
            excess += max(v[i] - threshold, 0.0)
        if count == 0:
            if n_steps > 0:
                break
            threshold = v[0] - total
        else:
            threshold += (excess - total) / count
            # After the first step the support only shrinks, until it stays.
            if count == previous or (n_steps > 2 and count > previous):
                break
        n_steps, previous = n_steps + 1, count
    for i in range(len(v)):
        out[i] = max(v[i] - threshold, 0.0)
    return threshold


@kernel
def sweep_usages(usages: np.ndarray, targets: np.ndarray, gram: np.ndarray, total: float, prices: np.ndarray) -> None:
    """Update each row h of `usages` (programs × cells), and in `prices` the multiplier of its sum.

    The paper's Rᵀw is a row of `targets` = (XW)ᵀ, less the other usages weighted by `gram` = WᵀW.
    """
    k, n = usages.shape
    v = np.empty(n)
    for j in range(k):
        curvature = gram[j, j] * (1 + PROXIMAL) if gram[j, j] > 0 else 1.0
        for i in range(n):
            v[i] = usages[j, i] + targets[j, i] / curvature
        for a in range(0, k - k % 4, 4):
            g0, g1 = gram[j, a] / curvature, gram[j, a + 1] / curvature
            g2, g3 = gram[j, a + 2] / curvature, gram[j, a + 3] / curvature
            h0, h1, h2, h3 = usages[a], usages[a + 1], usages[a + 2], usages[a + 3]
            for i in range(n):
                v[i] -= g0 * h0[i] + g1 * h1[i] + g2 * h2[i] + g3 * h3[i]
        for a in range(k - k % 4, k):
            g0, h0 = gram[j, a] / curvature, usages[a]
            for i in range(n):
                v[i] -= g0 * h0[i]
        prices[j] = curvature * project_to_simplex(v, total, prices[j] / curvature, usages[j])
