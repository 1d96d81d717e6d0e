"""What a few cells' values say about the scale of a matrix: counts, or counts that were transformed."""

from typing import Any

import numpy as np

from scfactor._engine import Block

LARGEST_LOG = 20.0
"""log2(1 + a million) is just below this."""

_LEAST_CELLS = 10
# Estimated counts are whole for every gene whose reads map uniquely.
_WHOLE_IN_ESTIMATES = 0.2
# Of a cell's values, at least this share are ones before any scaling.
_SINGLETONS = 0.15
# Counts vary at least as much as their mean, and still over half as much once ambient RNA is taken out.
_LEAST_VARIANCE_OVER_MEAN = 0.5
# Counts with many zeros and a small maximum have a median, zeros aside, below this.
_LARGE_BESIDE_ZEROS = 4.0


def holds_whole_counts(block: Block) -> bool:
    values = block.data[np.isfinite(block.data)]
    return bool(len(values) and values.min() > 0 and np.all(values == np.floor(values)))


def looks_log_normalised(block: Block) -> bool:
    """Undoing log1p gives cells of equal total, or in each cell whole multiples of its smallest value."""
    rows = [np.minimum(row, 2 * LARGEST_LOG) for row in _positive_rows(block)]
    if not rows:
        return False
    for base in (np.e, 2.0, 10.0):
        undone = [np.expm1(row * np.log(base)) for row in rows]
        totals = np.array([row.sum() for row in undone])
        if len(rows) > 2 and np.ptp(totals) < 1e-3 * totals.mean():
            return True
        multiples = [np.unique(row / row.min())[1:6] for row in undone]
        if np.mean([np.all(np.abs(row - np.rint(row)) < 0.01) and row.max() > 1.5 for row in multiples]) > 0.5:
            return True
    return False


def sign_of_transformation(block: Block) -> str | None:
    """Why these non-negative values cannot be counts, whether whole, ambient-corrected or estimated."""
    rows = _positive_rows(block)
    if len(rows) < _LEAST_CELLS:
        return None
    values = np.concatenate(rows)
    whole = float(np.mean(values == np.floor(values)))
    totals, least = (np.array([reduce(row) for row in rows]) for reduce in (np.sum, np.min))
    # Downsampled counts have equal totals too, but they have ones.
    if np.ptp(totals) < 0.01 * totals.mean() and np.mean(values == 1) < 0.01:
        return f"every cell sums to {totals.mean():,.0f}, as after CPM, TPM or `normalize_total`"
    repeated = np.array([np.sum(row == row.min()) >= max(3, _SINGLETONS * len(row)) for row in rows])
    if np.mean(repeated & (least != 1)) > 0.5 and (whole < 1 or len(np.unique(least[repeated])) > _LEAST_CELLS / 2):
        return "a cell's smallest value, which was a count of 1, is now another number, as after normalising"
    if whole > _WHOLE_IN_ESTIMATES:
        return None
    if np.mean([_is_whole_in_some_unit(row) for row in rows]) > 0.5:
        return "each cell holds whole multiples of a number of its own, as after normalising"
    if (
        values.max() <= LARGEST_LOG
        and np.median(values) > _LARGE_BESIDE_ZEROS
        and len(values) < 0.7 * len(rows) * block.n_cols
    ):
        return "its values are either zero or much alike, as after a logarithm"
    matrix = block.to_matrix().astype(float)
    matrix.data[~np.isfinite(matrix.data)] = 0
    means = np.asarray(matrix.mean(axis=0)).ravel()
    variances = np.asarray(matrix.power(2).mean(axis=0)).ravel() - means**2
    if np.sum(means > 1) >= 5 and np.median(variances[means > 1] / means[means > 1]) < _LEAST_VARIANCE_OVER_MEAN:
        return "its abundant genes vary less than counts can, as after a logarithm or `scale`"
    if _genes_have_own_units(matrix.tocsc()):
        return "a gene's smallest value, which was a count of 1, is now another number, as after `scale`"
    if _small_values_grow_in_shallow_cells(rows):
        return "cells with fewer genes have larger values, as after TPM, FPKM or their logarithm"
    return None


def _positive_rows(block: Block) -> list[np.ndarray]:
    """Those with more than one value."""
    rows = [row[np.isfinite(row) & (row > 0)] for row in np.split(block.data.astype(float), block.indptr[1:-1])]
    return [row for row in rows if len(row) and row.min() < row.max()]


def _is_whole_in_some_unit(row: np.ndarray) -> bool:
    smallest = np.unique(row)[:20]
    multiples = smallest / np.diff(smallest, prepend=0).min()
    return len(smallest) > 5 and bool(np.all(np.abs(multiples - np.rint(multiples)) < 0.01))


def _genes_have_own_units(by_gene: Any) -> bool:
    """Subtracting an ambient profile also gives each gene a smallest value of its own, but never one above 1."""
    genes = [values for values in np.split(by_gene.data, by_gene.indptr[1:-1]) if len(values) >= 3]
    if len(genes) < 5:
        return False
    sparsest = sorted(genes, key=len)[: max(len(genes) // 2, 5)]
    return bool(np.mean([values.min() > 1.2 and np.mean(values == values.min()) > 0.3 for values in sparsest]) > 0.5)


def _small_values_grow_in_shallow_cells(rows: list[np.ndarray]) -> bool:
    """In counts, a cell with more genes never has smaller values."""
    detected, small = np.log([[len(row), np.partition(row, len(row) // 4)[len(row) // 4]] for row in rows]).T
    covariance = np.cov(detected, small)
    return bool(
        len(rows) >= 50 and covariance[0, 1] < -0.5 * max(covariance[0, 0], np.sqrt(covariance.diagonal().prod()))
    )
