"""What is known of the cells beforehand, as the models see it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

_ROWS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Design:
    batch: np.ndarray
    """Each cell's batch, as int32 codes below `n_batches`. Without batches, all 0."""
    n_batches: int
    covariates: np.ndarray
    """Cells × columns, float64, of full rank together with the batches."""

    @classmethod
    def plain(cls, n_cells: int) -> Design:
        return cls(np.zeros(n_cells, np.int32), 1, np.empty((n_cells, 0)))

    @property
    def batch_sizes(self) -> np.ndarray:
        return np.bincount(self.batch, minlength=self.n_batches)


def group_means(values: np.ndarray, groups: np.ndarray, n_groups: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Groups × columns, in float64; 0 for an empty group."""
    sizes = np.bincount(groups, weights, n_groups)
    return group_sums(values, groups, n_groups, weights) / np.where(sizes > 0, sizes, 1)[:, None]


def group_sums(values: np.ndarray, groups: np.ndarray, n_groups: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Groups × columns, in float64."""
    weights = np.ones(len(groups)) if weights is None else weights.astype(float)
    sums = np.zeros((n_groups, values.shape[1]))
    for first in range(0, len(groups), _ROWS_AT_ONCE):
        own = slice(first, first + _ROWS_AT_ONCE)
        length = len(groups[own])
        if n_groups == 1:
            sums += weights[own] @ values[own]
        else:
            sums += (
                sparse.csc_array((weights[own], groups[own], np.arange(length + 1)), (n_groups, length)) @ values[own]
            )
    return sums


def independent_columns(matrix: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Marks each column that is not a combination of the group indicators and the marked ones before it."""
    needed = np.zeros(matrix.shape[1], bool)
    if not matrix.shape[1]:
        return needed
    size = np.einsum("ij,ij->j", matrix, matrix)
    if groups is not None:
        matrix = matrix - group_means(matrix, groups, int(groups.max()) + 1)[groups]
    gram = matrix.T @ matrix
    spread = gram.diagonal().copy()
    for index in range(len(needed)):
        pivot = gram[index, index]
        needed[index] = pivot > max(1e-9 * spread[index], 1e-24 * size[index])
        if needed[index]:
            gram = gram - np.outer(gram[index], gram[index]) / pivot
    return needed
