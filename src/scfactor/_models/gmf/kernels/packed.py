"""Many small symmetric systems at once.

A matrix is a column of an array whose rows are the packed lower triangle, or just the diagonal. Sixteen columns at a
time are factorised and solved as the lanes of one SIMD value.
"""

from functools import cache

import numpy as np

from scfactor._engine.jit import loop_kernel, plain, row_loop
from scfactor._engine.simd import (
    FLOAT32_ERROR,
    WIDTH,
    aligned_zeros,
    column,
    f32,
    load,
    multiply,
    store,
    subtract_product,
    swapped,
)

_lower_triangle = cache(np.tril_indices)


def n_packed(size: int, diagonal: bool) -> int:
    return size if diagonal else size * (size + 1) // 2


def packed(matrices: np.ndarray) -> np.ndarray:
    """The lower triangle of each of some square matrices, as a row."""
    return plain(matrices[(..., *_lower_triangle(matrices.shape[-1]))], np.float32)


def unpacked(rows: np.ndarray, size: int) -> np.ndarray:
    larger, smaller = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
    return rows[..., larger * (larger + 1) // 2 + smaller]


def products_of(vectors: np.ndarray) -> np.ndarray:
    """x xᵀ for each column x."""
    size, n = vectors.shape
    out = np.empty((n_packed(size, False), n), np.float32)
    pack_products(plain(vectors, np.float32), np.ones(n, np.float32), n, out)
    return out


def factorized(matrices: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """The factors of the matrices plus diag(ridge), for `solved`. `ridge` is size × systems."""
    factors = _in_lanes(matrices)
    _factorize_all(factors, _in_lanes(ridge))
    return factors


def solved(factors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The solution for each column of `vectors`."""
    lanes = _in_lanes(vectors)
    _solve_all(factors, lanes)
    return swapped(lanes).reshape(len(vectors), len(lanes) * WIDTH)[:, : vectors.shape[1]]


def _in_lanes(columns: np.ndarray) -> np.ndarray:
    n_rows, n = columns.shape
    lanes, n_full = aligned_zeros((-(-n // WIDTH), n_rows, WIDTH), np.float32), n // WIDTH
    swapped(plain(columns, np.float32)[:, : n_full * WIDTH].reshape(n_rows, n_full, WIDTH), lanes[:n_full])
    lanes[n_full:, :, : n % WIDTH] = columns[:, n_full * WIDTH :]
    return lanes


@loop_kernel
def pack_products(vectors: np.ndarray, weights: np.ndarray, n: int, out: np.ndarray) -> None:
    """weight · x xᵀ for each of the first `n` columns x of `vectors`."""
    size, p = len(vectors), 0
    for a in range(size):
        for b in range(a if len(out) == size else 0, a + 1):
            for i in range(n):
                out[p, i] = weights[i] * vectors[a, i] * vectors[b, i]
            p += 1


@row_loop
def transpose(rows: np.ndarray, out: np.ndarray) -> None:
    """Make at most 16 rows the lanes of `out`."""
    for p in range(len(out)):
        store(out, p, column(rows, p))


@row_loop
def factorize(matrices: np.ndarray, ridge: np.ndarray) -> None:
    """Overwrite 16 matrices, plus diag(ridge), by Cholesky factors with inverted diagonals.

    A direction without curvature gets a zero step. `ridge` is used up.
    """
    size = len(ridge)
    diagonal = len(matrices) == size
    for b in range(size):
        row = b * (b + 1) // 2
        own = b if diagonal else row + b
        for i in range(WIDTH):
            floor = f32(2 * FLOAT32_ERROR) * matrices[own, i]  # a smaller pivot is rounding error
            matrices[own, i] += ridge[b, i] + floor
            ridge[b, i] = floor
        total = load(matrices, own)
        for c in range(0 if diagonal else b):
            total = subtract_product(total, load(matrices, row + c), load(matrices, row + c))
        store(matrices, own, total)
        for i in range(WIDTH):
            pivot = matrices[own, i] if matrices[own, i] > ridge[b, i] else ridge[b, i]
            matrices[own, i] = f32(1) / np.sqrt(pivot) if pivot > f32(1e-36) else f32(0)
        # Two rows at a time hide the latency of the multiply-add. An odd last row is done twice.
        for a in range(b + 1, 0 if diagonal else size, 2):
            upper = a * (a + 1) // 2
            lower = upper + a + 1 if a + 1 < size else upper
            first, second = load(matrices, upper + b), load(matrices, lower + b)
            for c in range(b):
                first = subtract_product(first, load(matrices, upper + c), load(matrices, row + c))
                second = subtract_product(second, load(matrices, lower + c), load(matrices, row + c))
            store(matrices, upper + b, multiply(first, load(matrices, own)))
            store(matrices, lower + b, multiply(second, load(matrices, own)))


@row_loop
def solve(factors: np.ndarray, vectors: np.ndarray) -> None:
    """Overwrite 16 columns by the solutions of their systems."""
    size = len(vectors)
    diagonal = len(factors) == size
    for turn in range(2 * size):
        forward = turn < size
        a = turn if forward else 2 * size - 1 - turn
        total = load(vectors, a)
        for b in range(0 if forward else a + 1, 0 if diagonal else a if forward else size):
            p = a * (a + 1) // 2 + b if forward else b * (b + 1) // 2 + a
            total = subtract_product(total, load(factors, p), load(vectors, b))
        store(vectors, a, multiply(total, load(factors, a if diagonal else a * (a + 3) // 2)))


@loop_kernel
def _factorize_all(matrices: np.ndarray, ridge: np.ndarray) -> None:
    for group in range(len(matrices)):
        factorize(matrices[group], ridge[group])


@loop_kernel
def _solve_all(factors: np.ndarray, vectors: np.ndarray) -> None:
    for group in range(len(factors)):
        solve(factors[group], vectors[group])
