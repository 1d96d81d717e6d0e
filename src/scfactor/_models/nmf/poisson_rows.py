"""Coordinate descent for one side of a Poisson NMF, at a cost in stored values only."""

import numpy as np

from scfactor._engine import Block
from scfactor._engine.jit import kernel, plain

LEAST_MEAN = 1e-12
"""Added to every mean, so that a count which no program explains has a finite loss."""
# One step may take at most this share off the mean of any count.
_LARGEST_FALL = 0.75


def descend_rows(
    block: Block, factors: np.ndarray, costs: np.ndarray, rows: np.ndarray, max_sweeps: int, tol: float = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lower cᵀu − Σ x log(F u) over u ≥ 0, for each row x of the block, with its row c of `costs` and u of `rows`.

    It returns the new rows, the mean of each stored value, and each row's sweeps (`max_sweeps + 1` if they ran out).
    """
    rows, means, n_sweeps = np.array(rows, float, order="C"), np.empty(len(block.data)), np.zeros(block.n_rows, int)
    _descend(*block.csr, plain(factors, float), plain(costs, float), rows, means, n_sweeps, max_sweeps, tol)
    return rows, means, n_sweeps


@kernel
def _descend(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    factors: np.ndarray,
    costs: np.ndarray,
    rows: np.ndarray,
    means: np.ndarray,
    n_sweeps: np.ndarray,
    max_sweeps: int,
    tol: float,
) -> None:
    """With r = Σ x f / μ, a coordinate is optimal where r = c. Newton's method on 1 / r is exact for a single count,
    and never overshoots upwards, so it leaves zero in one step.
    """
    k, longest = rows.shape[1], 0
    for i in range(len(rows)):
        longest = max(longest, indptr[i + 1] - indptr[i])
    panel, ratios = np.empty((k, longest)), np.empty(longest)
    for i in range(len(rows)):
        first, n, u = indptr[i], indptr[i + 1] - indptr[i], rows[i]
        x, mu, total = data[first : first + n], means[first : first + n], 0.0
        for p in range(n):
            source, mean = factors[np.uint32(indices[first + p])], LEAST_MEAN
            for a in range(k):
                panel[a, p] = source[a]
                mean += source[a] * u[a]
            mu[p] = mean
            total += x[p]
        n_sweeps[i] = max_sweeps + 1
        for sweep in range(max_sweeps):
            moved = 0.0
            for a in range(k):
                f, pull, bend = panel[a], 0.0, 0.0
                for p in range(n):
                    ratios[p] = f[p] / mu[p]
                    pull += x[p] * ratios[p]
                    bend += x[p] * ratios[p] * ratios[p]
                step = max(pull / bend * (pull / costs[i, a] - 1), -u[a]) if bend > 0 and costs[i, a] > 0 else -u[a]
                if step == 0:
                    continue
                while step < 0:
                    n_steep = 0
                    for p in range(n):
                        n_steep += ratios[p] * step < -_LARGEST_FALL
                    if n_steep == 0:
                        break
                    step *= 0.5
                for p in range(n):
                    mu[p] += step * f[p]
                u[a] += step
                moved = max(moved, abs(step) * costs[i, a])
            if moved <= tol * total:
                n_sweeps[i] = sweep + 1
                break
