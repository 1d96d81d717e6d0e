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
    matrix: Operator, rank: int, rng: np.random.Generator, n_powers: int = 2
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Left vectors, singular values and right vectors by block Krylov iteration; zeros beyond the matrix's rank."""
    width = min(rank + SPARE_VECTORS, matrix.n_columns)
    space = _orthonormal(rng.standard_normal((matrix.n_columns, width)))
    images = matrix.gram_times(space).astype(np.float32)
    for _ in range(n_powers):
        if not (n_new := min(width, matrix.n_columns - space.shape[1])):
            break
        block = images[:, -width:][:, :n_new]
        for _ in range(2):  # once leaves the rounding of the large values in the small ones
            block = _orthonormal((block - space @ (space.T @ block)).astype(float))
        space, images = np.hstack([space, block]), np.hstack([images, matrix.gram_times(block)], dtype=np.float32)
    best = np.linalg.eigh((space.T @ images).astype(float))[1][:, -width:]
    basis = _orthonormal((images @ best.astype(np.float32)).astype(float))
    projected = matrix.times(basis).astype(float)
    variances, rotation = np.linalg.eigh(projected.T @ projected)
    values, rotation = np.sqrt(np.maximum(variances[::-1][:rank], 0)), rotation[:, ::-1][:, :rank]
    alive = values > 1e-5 * values[0]
    return projected @ rotation * alive / np.where(alive, values, 1), values * alive, basis @ rotation


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of their span: from their Gram matrix, which is many times faster than QR, if that keeps its digits."""
    gram = columns.T @ columns
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    basis = columns @ (vectors / np.sqrt(values) / lengths[:, None]) if values[0] > 1e-9 else np.linalg.qr(columns)[0]
    return basis.astype(np.float32)
