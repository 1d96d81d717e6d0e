"""The truncated SVD that every model's start uses, of any matrix that can be multiplied."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scfactor._engine import Runtime

SPARE_VECTORS = 8
"""A block iteration carries so many beside those that it wants."""
_ROWS_AT_ONCE = 512


class Operator(NamedTuple):
    """A matrix A, known by its products with thin matrices."""

    n_columns: int
    times: Callable[[np.ndarray], np.ndarray]
    """B → A B."""
    gram_times: Callable[[np.ndarray], np.ndarray]
    """B → AᵀA B."""

    @classmethod
    def dense(cls, matrix: np.ndarray, runtime: Runtime) -> "Operator":
        def over_rows(product: Callable[[np.ndarray, np.ndarray], np.ndarray], basis: np.ndarray) -> list[np.ndarray]:
            basis = basis.astype(matrix.dtype)
            return runtime.map_ranges(lambda rows: product(matrix[rows], basis), len(matrix), _ROWS_AT_ONCE)

        return cls(
            matrix.shape[1],
            lambda basis: np.vstack(over_rows(np.matmul, basis)),
            lambda basis: np.sum(over_rows(lambda part, own: part.T @ (part @ own), basis), axis=0, dtype=float),
        )


def leading_svd(
    matrix: Operator, rank: int, rng: np.random.Generator, n_powers: int = 2, n_spare: int = SPARE_VECTORS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Left vectors, singular values and right vectors by block Krylov iteration; zeros beyond the matrix's rank."""
    width = min(rank + n_spare, matrix.n_columns)
    size = min(width * (n_powers + 1), matrix.n_columns)
    space, images = (np.empty((size, matrix.n_columns), np.float32).T for _ in range(2))
    block = rng.standard_normal((matrix.n_columns, width))
    for first in range(0, size, width):
        earlier, block = space[:, :first], block[:, : size - first]
        for _ in range(2 if first else 1):  # once leaves the rounding of the large values in the small ones
            block = _orthonormal(block - earlier @ (earlier.T @ block) if first else block)
        space[:, first : first + width] = block
        images[:, first : first + width] = block = matrix.gram_times(block).astype(np.float32, copy=False)
    best = np.linalg.eigh((space.T @ images).astype(float))[1][:, -width:]
    basis = _orthonormal(images @ best.astype(np.float32))
    projected = matrix.times(basis).astype(float)
    variances, rotation = np.linalg.eigh(projected.T @ projected)
    values, rotation = np.sqrt(np.maximum(variances[::-1][:rank], 0)), rotation[:, ::-1][:, :rank]
    alive = values > 1e-5 * values[0]
    return projected @ rotation * alive / np.where(alive, values, 1), values * alive, basis @ rotation


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of their span: from their Gram matrix, which is many times faster than QR, if that keeps its digits."""
    columns = columns.astype(float, copy=False)
    gram = columns.T @ columns
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    basis = columns @ (vectors / np.sqrt(values) / lengths[:, None]) if values[0] > 1e-9 else np.linalg.qr(columns)[0]
    return basis.astype(np.float32)
