"""Readers: they give rows of a matrix, in memory or on disk, as a block.

The tasks of `anndata.experimental.read_lazy` open the file anew for every 1,000 cells, which takes longer than fitting
them. A dask array that is still as it was read is therefore taken straight from its file. Any that is not recognised
runs as its graph says.
"""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from traceback import walk_tb
from typing import Any, NamedTuple

import h5py
import numpy as np
from scipy import sparse

from scfactor._engine.block import Block, as_block, block_from_csr, stack
from scfactor._engine.file_checks import Fingerprint, changed, check_whole, damaged, reporting_damage
from scfactor._engine.stored_arrays import stored_array

# Rows are read in pieces of about this many entries before the unwanted genes are dropped.
_ENTRIES_PER_READ = 2**22
_PROBE_ROWS = 32
_READING_TASK = "make_dask_chunk"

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


def make_reader(matrix: Any, columns: np.ndarray | None) -> Reader:
    """A reader of the chosen columns (ascending) of `matrix`."""
    if isinstance(matrix, RowSubset):
        return _SubsetReader(make_reader(matrix.matrix, columns), matrix.rows)
    if sparse.issparse(matrix):
        if matrix.format != "csr":
            # Rows cannot be cut from other formats cheaply, so the chosen genes are converted once.
            return BlockReader(as_block(matrix if columns is None else matrix.tocsc()[:, columns]))
        return _CsrReader(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1], columns)
    if is_dask(matrix):
        file = direct_file(matrix)
        return _DaskReader(matrix, columns) if file is None else _read_file(file.open(), columns, file.path)
    return _read_file(matrix, columns) if _is_stored(matrix) else _DenseReader(matrix, columns, False)


def _is_stored(matrix: Any) -> bool:
    return isinstance(matrix, h5py.HLObject) or hasattr(matrix, "group") or hasattr(matrix, "store")


def _read_file(matrix: Any, columns: np.ndarray | None, path: Path | None = None) -> Reader:
    stored = getattr(matrix, "group", matrix)
    fingerprint = Fingerprint(stored, path)
    with fingerprint.checking():
        return _CheckedReader(_read_stored(stored, columns, False), fingerprint)


def direct_file(matrix: Any) -> LazyFile | None:
    """The file that a dask array only reads, once its first rows have come out the same in both ways."""
    if (file := _file_of(matrix)) is None:
        return None
    n_rows = min(_PROBE_ROWS, matrix.shape[0])
    stored = file.open()
    if tuple(stored.shape if hasattr(stored, "shape") else stored.attrs.get("shape", matrix.shape)) != matrix.shape:
        raise changed(file.path)
    # Given by name, this scheduler draws a warning from older dask while a cluster is open.
    from dask.local import get_sync

    with checking_files([file]):
        direct = file.reader(None)(0, n_rows)
        with reporting_damage():
            computed = as_block(matrix[:n_rows].compute(scheduler=get_sync))
    same = all(a.tobytes() == b.tobytes() for a, b in zip(direct.csr, computed.csr, strict=True))
    return file if same and direct.n_cols == computed.n_cols else None


def _read_stored(group: Any, columns: np.ndarray | None, briefly: bool) -> Reader:
    """Of a dense array, or of the group of a sparse matrix. A reader that is used `briefly` prepares nothing."""
    if hasattr(group, "shape"):
        return _DenseReader(group, columns, briefly)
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
        with checking_files(files_behind(self._matrix)):
            block = as_block(self._matrix[int(rows[0]) : int(rows[-1]) + 1].compute(), self._columns)
        return block.take(rows - rows[0])


class _CheckedReader(Reader):
    def __init__(self, read: Reader, fingerprint: Fingerprint) -> None:
        self._read, self._fingerprint = read, fingerprint

    def take(self, rows: np.ndarray) -> Block:
        with self._fingerprint.checking():
            return self._read.take(rows)


class _SubsetReader(Reader):
    def __init__(self, read: Reader, rows: np.ndarray) -> None:
        self._read, self._rows = read, rows

    def take(self, rows: np.ndarray) -> Block:
        wanted = self._rows[rows]
        if np.all(np.diff(wanted) > 0):
            return self._read.take(wanted)
        wanted, order = np.unique(wanted, return_inverse=True)
        return self._read.take(wanted).take(order)


class LazyFile(NamedTuple):
    """A matrix in a file, in a form that can be sent to another process."""

    source: Any
    """The path of an HDF5 file, or a matrix that is already open, as one in a zarr store is."""
    element: str = ""

    @property
    def path(self) -> Path | None:
        return self.source if isinstance(self.source, Path) else None

    def open(self) -> Any:
        """The array, or the group of a sparse matrix. Its file closes when it is dropped."""
        with reporting_damage():
            if self.path is None:
                return getattr(self.source, "group", self.source)
            check_whole(file := h5py.File(self.path, "r"))
            return file[self.element]

    def reader(self, columns: np.ndarray | None) -> Reader:
        """For a few reads, within `checking_files`."""
        return _read_stored(self.open(), columns, True)


@contextmanager
def checking_files(files: Sequence[LazyFile]) -> Iterator[None]:
    """For reads by dask, whose tasks open whichever file has the name at that moment."""
    files = [file for file in files if file.path is None or file.path.exists()]  # only the workers see the others
    with ExitStack() as checks:
        for file in files:
            checks.enter_context(Fingerprint(file.open(), file.path).checking())
        try:
            yield
        except Exception as error:
            in_reading = any(frame.f_code.co_name == _READING_TASK for frame, _ in walk_tb(error.__traceback__))
            if in_reading and not isinstance(error, MemoryError):
                raise damaged(error) from error
            raise
        finally:
            for file in files:
                if file.path is not None:
                    Fingerprint(file.open(), file.path)


def _file_of(array: Any) -> LazyFile | None:
    """The file that a dask array reads, if its graph is anndata's one layer under anndata's name.

    A layer into which later steps were fused still lists the reading task, but has the name of the last step.
    """
    layers = getattr(array.dask, "layers", {})
    untouched = list(layers) == [array.name] and array.name.startswith(f"{_READING_TASK}-")
    return _file_read_by(layers[array.name]) if untouched else None


def files_behind(array: Any) -> list[LazyFile]:
    """All that it reads, however it was transformed."""
    layers = getattr(array.dask, "layers", {})
    # `from_zarr` and `from_array` keep the open array in a layer of its own.
    arrays = [value for name, layer in layers.items() if str(name).startswith("original-") for value in layer.values()]
    arrays = [getattr(value, "value", value) for value in arrays]
    opened = [LazyFile(own) for own in arrays if _is_stored(own) and len(own.shape) == 2]
    return opened + [file for file in map(_file_read_by, layers.values()) if file is not None]


def _file_read_by(layer: Any) -> LazyFile | None:
    for argument, _ in getattr(layer, "indices", ()):
        if isinstance(argument, partial) and len(argument.args) == 2 and not argument.keywords:
            module, name = (getattr(argument.func, field, "") for field in ("__module__", "__name__"))
            if module.startswith("anndata.") and name == _READING_TASK:
                return LazyFile(*argument.args)
    return None
