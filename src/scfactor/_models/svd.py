"""A truncated SVD of a dense sample, on the runtime's threads."""

import numpy as np

from scfactor._engine import Runtime


def leading_svd(
    matrix: np.ndarray, rank: int, rng: np.random.Generator, runtime: Runtime, n_powers: int = 2
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Left vectors, singular values and right vectors by subspace iteration; zeros beyond the matrix's rank."""
    width = min(rank + 8, matrix.shape[1])
    basis = rng.standard_normal((matrix.shape[1], width), np.float32)

    def power(rows: slice) -> np.ndarray:
        return matrix[rows].T @ (matrix[rows] @ basis)

    for _ in range(n_powers + 1):
        parts = runtime.map_ranges(power, len(matrix), 512)
        basis = np.linalg.qr(np.sum(parts, axis=0, dtype=float))[0].astype(np.float32)
    projected = np.vstack(runtime.map_ranges(lambda rows: matrix[rows] @ basis, len(matrix), 512)).astype(float)
    variances, rotation = np.linalg.eigh(projected.T @ projected)
    values, rotation = np.sqrt(np.maximum(variances[::-1][:rank], 0)), rotation[:, ::-1][:, :rank]
    alive = values > 1e-5 * values[0]
    return projected @ rotation * alive / np.where(alive, values, 1), values * alive, basis @ rotation
