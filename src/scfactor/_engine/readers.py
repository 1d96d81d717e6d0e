"""Readers: they give rows of a matrix, in memory or on disk, as a block."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from scfactor._engine.block import Block, as_block, block_from_csr, stack
from scfactor._engine.lazy_files import LazyFile, file_of
from scfactor._engine.stored_arrays import check_chunks, reporting_damage, stored_array

# Rows are read in pieces of about this many entries before the unwanted genes are dropped.
_ENTRIES_PER_READ = 2**22
_PROBE_ROWS = 32

CSC_ON_DISK = (
    "The matrix is stored by gene (CSC), so its cells cannot be streamed. Convert it once: "
    "`adata = adata.to_memory(); adata.X = adata.X.tocsr(); adata.write_h5ad(new_path)`. "
    "If it does not fit in memory, convert slices of cells and join them with "
    "`anndata.experimental.concat_on_disk`."
)


@dataclass(frozen=True)
class RowSubset:
    """Some rows of a matrix on disk, in any order, as a view of a backed file has them."""

    matrix: Any
    rows: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.matrix.shape[1]


class Reader(ABC):
    def __call__(self, first: int, last: int) -> Block:
        return self.take(np.arange(first, last))

    @abstractmethod
    def take(self, rows: np.ndarray) -> Block:
        """The given rows: at least one, ascending and distinct."""


def is_dask(matrix: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(matrix, module.Array)


def make_reader(matrix: Any, columns: np.ndarray | None, *, briefly: bool = False) -> Reader:
    """A reader of the chosen columns (ascending) of `matrix`. One that is used `briefly` prepares nothing."""
    if isinstance(matrix, RowSubset):
        return _SubsetReader(make_reader(matrix.matrix, columns), matrix.rows)
    if sparse.issparse(matrix):
        if matrix.format != "csr":
            # Rows cannot be cut from other formats cheaply, so the chosen genes are converted once.
            return BlockReader(as_block(matrix if columns is None else matrix.tocsc()[:, columns]))
        return _CsrReader(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1], columns)
    if is_dask(matrix):
        file = direct_file(matrix)
        return _DaskReader(matrix, columns) if file is None else make_reader(file.open(), columns, briefly=briefly)
    group = getattr(matrix, "group", matrix)
    if isinstance(group, h5py.Group) or group is not matrix:
        return _read_group(group, columns, briefly)
    return _DenseReader(matrix, columns, briefly)


def direct_file(matrix: Any) -> LazyFile | None:
    """The file that a dask array only reads, once its first rows have come out the same in both ways."""
    if (file := file_of(matrix)) is None:
        return None
    n_rows = min(_PROBE_ROWS, matrix.shape[0])
    direct = make_reader(file.open(), None, briefly=True)(0, n_rows)
    with reporting_damage():
        computed = as_block(matrix[:n_rows].compute(scheduler="synchronous"))
    same = all(a.tobytes() == b.tobytes() for a, b in zip(direct.csr, computed.csr, strict=True))
    return file if same and direct.n_cols == computed.n_cols else None


def _read_group(group: Any, columns: np.ndarray | None, briefly: bool) -> Reader:
    with reporting_damage():
        indptr, indices, data = (group[name] for name in ("indptr", "indices", "data"))
        attributes = {name.removeprefix("h5sparse_"): value for name, value in group.attrs.items()}
    kind = attributes.get("encoding-type", attributes.get("format", ""))
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)  # Julia writes strings of fixed length
    if not kind.startswith("csr"):
        raise ValueError(
            CSC_ON_DISK if kind.startswith("csc") else f"The file's matrix has an unknown format, {kind!r}."
        )
    if not briefly:
        check_chunks(group)
        indptr = stored_array(indptr)[:]
    return _CsrReader(indptr, indices, data, int(attributes["shape"][1]), columns, briefly)


def _runs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the runs of consecutive rows begin and end."""
    breaks = np.flatnonzero(np.diff(rows) > 1)
    return rows[np.append(0, breaks + 1)], rows[np.append(breaks, -1)] + 1


class BlockReader(Reader):
    def __init__(self, block: Block) -> None:
        self._block = block

    def __call__(self, first: int, last: int) -> Block:
        return self._block.rows(first, last)

    def take(self, rows: np.ndarray) -> Block:
        return self._block.take(rows)


class _CsrReader(Reader):
    def __init__(
        self, indptr: Any, indices: Any, data: Any, n_cols: int, columns: np.ndarray | None, briefly: bool = False
    ) -> None:
        self._indptr, *self._parts = (stored_array(part, briefly=briefly) for part in (indptr, indices, data))
        self._n_cols, self._columns, self._n_stored = n_cols, columns, min(indices.shape[0], data.shape[0])

    def take(self, rows: np.ndarray) -> Block:
        indptr = self._indptr[int(rows[0]) : int(rows[-1]) + 2]
        rows = rows - rows[0]
        starts, stops = indptr[rows].astype(np.int64), indptr[rows + 1].astype(np.int64)
        if starts[0] < 0 or stops[-1] > self._n_stored or np.any(stops < starts) or np.any(starts[1:] < stops[:-1]):
            raise ValueError("The sparse matrix is damaged: its row pointers do not fit its values.")
        ends = np.append(0, np.cumsum(stops - starts))
        pieces, first = [], 0
        while first < len(rows):
            last = max(int(np.searchsorted(ends, ends[first] + _ENTRIES_PER_READ, "right")) - 1, first + 1)
            spans = [indptr[bounds].astype(np.int64) for bounds in _runs(rows[first:last])]
            indices, data = (part.ranges(*spans) for part in self._parts)
            local = ends[first : last + 1] - ends[first]
            pieces.append(block_from_csr(local, indices, data, self._n_cols, self._columns))
            first = last
        return stack(pieces)


class _DenseReader(Reader):
    def __init__(self, matrix: Any, columns: np.ndarray | None, briefly: bool) -> None:
        self._array, self._columns, self._n_cols = stored_array(matrix, briefly=briefly), columns, matrix.shape[1]
        self._in_memory, self._tile = isinstance(matrix, np.ndarray), getattr(matrix, "chunks", None)

    def take(self, rows: np.ndarray) -> Block:
        if self._tile is not None and self._tile[1] < self._n_cols:
            stretches = rows // max(self._tile[0], 4096)
            return stack([self._from_tiles(own) for own in np.split(rows, np.flatnonzero(np.diff(stretches)) + 1)])
        step = max(1, _ENTRIES_PER_READ // max(1, self._n_cols))
        parts = (self._dense(rows[at : at + step]) for at in range(0, len(rows), step))
        return stack([as_block(part, self._columns) for part in parts])

    def _dense(self, rows: np.ndarray) -> np.ndarray:
        starts, stops = _runs(rows)
        return self._array[rows] if self._in_memory and len(starts) > 1 else self._array.ranges(starts, stops)

    def _from_tiles(self, rows: np.ndarray) -> Block:
        """By bands of genes, so that a tile is not unpacked again for every few of its rows."""
        assert self._tile is not None
        span = slice(int(rows[0]), int(rows[-1]) + 1)
        width = self._tile[1] * max(1, _ENTRIES_PER_READ // ((span.stop - span.start) * self._tile[1]))
        columns = np.arange(self._n_cols) if self._columns is None else self._columns
        bands = []
        for own in np.split(columns, np.flatnonzero(np.diff(columns // width)) + 1):
            values = self._array[span, int(own[0]) : int(own[-1]) + 1]
            bands.append(values[rows - span.start].take(own - own[0], axis=1))
        return as_block(np.hstack(bands))


class _DaskReader(Reader):
    """For a look at a few rows, and for a dask layer beside a matrix that is not one."""

    def __init__(self, matrix: Any, columns: np.ndarray | None) -> None:
        self._matrix, self._columns = matrix, columns

    def take(self, rows: np.ndarray) -> Block:
        block = as_block(self._matrix[int(rows[0]) : int(rows[-1]) + 1].compute(), self._columns)
        return block.take(rows - rows[0])


class _SubsetReader(Reader):
    def __init__(self, read: Reader, rows: np.ndarray) -> None:
        self._read, self._rows = read, rows

    def take(self, rows: np.ndarray) -> Block:
        wanted = self._rows[rows]
        if np.all(np.diff(wanted) > 0):
            return self._read.take(wanted)
        wanted, order = np.unique(wanted, return_inverse=True)
        return self._read.take(wanted).take(order)
