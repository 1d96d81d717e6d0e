"""Several matrices side by side, joined one block at a time. They may each lack some of the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from scfactor._engine.block import Block, as_block
from scfactor._engine.jit import exact_kernel
from scfactor._engine.readers import Reader


@dataclass(frozen=True)
class PlacedReader(Reader):
    """Row i is row `rows[i]` of `read`, times `factor`, and is empty where that is -1 or there is no `read`."""

    read: Reader | None
    rows: np.ndarray
    n_cols: int
    factor: float = 1.0
    gaps: tuple[np.ndarray, np.ndarray] | None = None
    """Each row's group, and groups × columns that mark the entries which are to be NaN."""

    def take(self, rows: np.ndarray) -> Block:
        own = self.rows[rows]
        wanted, order = np.unique(own[own >= 0], return_inverse=True)
        if self.read is None or not len(wanted):
            return Block(np.zeros(len(rows) + 1, np.int64), np.empty(0, np.int32), np.empty(0, np.float32), self.n_cols)
        block = self.read.take(wanted)
        block = block if np.array_equal(order, np.arange(len(wanted))) else block.take(order)
        block = replace(block, indptr=block.indptr[np.append(0, np.cumsum(own >= 0))])
        if self.factor != 1:
            block = replace(block, data=block.data * np.float32(self.factor))
        if self.gaps is not None:
            marked = sparse.csr_matrix(self.gaps[1][self.gaps[0][rows]] & (own >= 0)[:, None], dtype=np.float32)
            block = as_block(block.to_matrix() + marked * np.nan)
        return block


@dataclass(frozen=True)
class ConstantRows(Reader):
    """Every entry of row i is `values[i]`."""

    values: np.ndarray
    n_cols: int

    def take(self, rows: np.ndarray) -> Block:
        return as_block(np.repeat(self.values[rows, None], self.n_cols, axis=1))


@dataclass(frozen=True)
class JoinedReader(Reader):
    parts: Sequence[Reader]

    def take(self, rows: np.ndarray) -> Block:
        blocks = [part.take(rows) for part in self.parts]
        indptr, first = np.sum([block.indptr for block in blocks], axis=0), 0
        indices, data, cursors = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32), indptr[:-1].copy()
        for block in blocks:
            _append(*block.csr, first, cursors, indices, data)
            first += block.n_cols
        return Block(indptr, indices, data, first)


@exact_kernel
def _append(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, shift: int,
    cursors: np.ndarray, new_indices: np.ndarray, new_data: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(cursors)):
        for p in range(indptr[i], indptr[i + 1]):
            new_indices[cursors[i]], new_data[cursors[i]] = indices[p] + shift, data[p]
            cursors[i] += 1
