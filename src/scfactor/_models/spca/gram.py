"""The product of one block with itself, in float64."""

from collections.abc import Iterator

import numpy as np

from scfactor._engine import Block
from scfactor._engine.jit import kernel

_BAND = 256
_TILE_ROWS = 512
# BLAS does about this many products in the time of one scattered product.
_DENSE_ADVANTAGE = 10


def _bands(n_genes: int) -> Iterator[tuple[int, int, slice]]:
    """A packed Gram matrix holds, for each band of rows, the columns from the band's first onwards."""
    at = 0
    for first in range(0, n_genes, _BAND):
        last = min(first + _BAND, n_genes)
        size = (last - first) * (n_genes - first)
        yield first, last, slice(at, at + size)
        at += size


def packed_gram(block: Block) -> np.ndarray:
    """The upper triangle of XᵀX, which halves what each block in flight holds."""
    n_genes, bands = block.n_cols, list(_bands(block.n_cols))
    packed = np.zeros(bands[-1][2].stop)
    if _DENSE_ADVANTAGE * np.sum(np.diff(block.indptr) ** 2.0) < block.n_rows * float(n_genes) ** 2:
        origins = [span.start - first + np.arange(last - first) * (n_genes - first) for first, last, span in bands]
        _scatter_gram(*block.csr, np.concatenate(origins), packed)
        return packed
    for top in range(0, block.n_rows, _TILE_ROWS):
        tile = block.rows(top, min(top + _TILE_ROWS, block.n_rows)).to_matrix().toarray().astype(np.float64)
        for first, last, span in bands:
            packed[span] += (tile[:, first:last].T @ tile[:, first:]).ravel()
    return packed


def unpack_gram(packed: np.ndarray, n_genes: int) -> np.ndarray:
    gram = np.empty((n_genes, n_genes))
    for first, last, span in _bands(n_genes):
        band = packed[span].reshape(last - first, -1)
        gram[first:last, first:] = band
        gram[first:, first:last] = band.T
        corner = np.triu(band[:, : last - first])
        gram[first:last, first:last] = corner + np.triu(corner, 1).T
    return gram


@kernel
def _scatter_gram(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, origins: np.ndarray, packed: np.ndarray
) -> None:
    """Entry (j, k ≥ j) goes to `packed[origins[j] + k]`. A few genes are filled at a time, to stay in cache."""
    cursors = indptr[:-1].copy()
    for first in range(0, len(origins), 32):
        for i in range(len(cursors)):
            p, end = cursors[i], indptr[i + 1]
            while p < end and indices[p] < first + 32:
                origin, value = np.uint64(origins[indices[p]]), np.float64(data[p])
                for q in range(np.uint64(p), np.uint64(end)):
                    packed[origin + np.uint32(indices[q])] += value * data[q]
                p += 1
            cursors[i] = p
