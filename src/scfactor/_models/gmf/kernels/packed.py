"""Many small symmetric systems at once.

Each matrix is one column of an array whose rows are the packed lower triangle, or just the diagonal,
so every loop runs across the systems and vectorises.
"""

import numpy as np

from scfactor._engine.jit import kernel

# Hessians are summed in float32, so a pivot below this share of its diagonal is rounding error.
_JITTER = 2e-6


def n_packed(size: int, diagonal: bool) -> int:
    return size if diagonal else size * (size + 1) // 2


@kernel
def pack_products(vectors: np.ndarray, weights: np.ndarray, n: int, out: np.ndarray) -> None:
    """weight · x xᵀ for each of the first `n` columns x of `vectors`."""
    size, p = len(vectors), 0
    for a in range(size):
        for b in range(a if len(out) == size else 0, a + 1):
            for i in range(n):
                out[p, i] = weights[i] * vectors[a, i] * vectors[b, i]
            p += 1


@kernel
def factorize(matrices: np.ndarray, ridge: np.ndarray, n: int) -> None:
    """Overwrite the first `n` matrices, plus diag(ridge), by Cholesky factors with inverted diagonals.

    `ridge` is size × systems. A direction without curvature gets a zero step.
    """
    size = len(ridge)
    floor, total = np.empty(n), np.empty(n)
    for a in range(size):
        row = a * (a + 1) // 2
        for b in range(a if len(matrices) == size else 0, a + 1):
            own, other = a if len(matrices) == size else row + b, b * (b + 1) // 2
            for i in range(n):
                total[i] = matrices[own, i]
            if a == b:
                for i in range(n):
                    floor[i] = _JITTER * total[i]
                    total[i] += ridge[a, i] + floor[i]
            for c in range(0 if len(matrices) == size else b):
                for i in range(n):
                    total[i] -= matrices[row + c, i] * matrices[other + c, i]
            if a == b:
                for i in range(n):
                    pivot = max(total[i], floor[i])
                    matrices[own, i] = 1.0 / np.sqrt(pivot) if pivot > 1e-36 else 0.0
            else:
                for i in range(n):
                    matrices[own, i] = total[i] * matrices[other + b, i]


@kernel
def solve(factors: np.ndarray, vectors: np.ndarray, n: int) -> None:
    """Overwrite the first `n` columns of `vectors` by the solutions of their systems."""
    size = len(vectors)
    total = np.empty(n)
    diagonal = len(factors) == size
    for turn in range(2 * size):
        forward = turn < size
        a = turn if forward else 2 * size - 1 - turn
        for i in range(n):
            total[i] = vectors[a, i]
        for b in range(0 if forward else a + 1, 0 if diagonal else a if forward else size):
            p = a * (a + 1) // 2 + b if forward else b * (b + 1) // 2 + a
            for i in range(n):
                total[i] -= factors[p, i] * vectors[b, i]
        p = a if diagonal else a * (a + 3) // 2
        for i in range(n):
            vectors[a, i] = total[i] * factors[p, i]
