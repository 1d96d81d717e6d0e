"""Ranges of an array in memory, in HDF5 or in zarr, read so that a damaged file cannot pass for zeros.

h5py lets one thread read at a time, so plain and gzip arrays are fetched around it, on every thread at once.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import h5py
import numpy as np

# Ranges that begin in one such stretch of values share a read, where each read is dear.
_STRETCH = 2**20
# Shorter reads are of single cells, after which the next bytes are not wanted.
_LEAST_BYTES_TO_READ_AHEAD = 2**17


def damaged(detail: object) -> OSError:
    return OSError(f"The matrix cannot be read: its file is closed, truncated or damaged ({detail}).")


@contextmanager
def reporting_damage() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # every codec has an exception of its own
        raise damaged(error) from error


def check_whole(file: h5py.File) -> None:
    """HDF5 checks a file's length only on opening it, and afterwards reads zeros beyond its end."""
    if file.driver == "sec2" and file.mode == "r" and os.name == "posix":
        found, expected = os.fstat(file.id.get_vfd_handle()).st_size, file.id.get_filesize()
        if found < expected:
            raise OSError(f"{file.filename} has {found:,} of its {expected:,} bytes")


def check_chunks(array: Any) -> None:
    """zarr reads a chunk that is gone as zeros, of which the values and indices of a sparse matrix have few."""
    if type(getattr(array, "store", None)).__name__ == "LocalStore":
        may_be_zero = 0 < array.shape[0] % array.chunks[0] < 8
        if (n_missing := array.nchunks - array.nchunks_initialized) > may_be_zero:
            raise damaged(
                f"{n_missing:,} chunks of {array.path} are missing; "
                "if they held only stored zeros, write the matrix again after `eliminate_zeros()`"
            )


class StoredArray:
    """Any array that can be sliced."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __getitem__(self, index: Any) -> np.ndarray:
        with self._reading():
            return self.array[index]

    def ranges(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """The given ranges (ascending) of the first axis, one after another."""
        if len(starts) == 1:
            return self[int(starts[0]) : int(stops[0])]
        stretches = starts * int(np.prod(self.array.shape[1:])) // _STRETCH
        pieces = []
        for group in np.split(np.arange(len(starts)), np.flatnonzero(np.diff(stretches)) + 1):
            low = int(starts[group[0]])
            values = self[low : int(stops[group[-1]])]
            bounds = zip((starts[group] - low).tolist(), (stops[group] - low).tolist(), strict=True)
            pieces.append(np.concatenate([values[start:stop] for start, stop in bounds]))
        return np.concatenate(pieces)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with reporting_damage():
            yield
            if isinstance(self.array, h5py.Dataset):
                check_whole(self.array.file)


class _ByChunk(StoredArray):
    """An HDF5 array whose bytes are fetched chunk by chunk. A contiguous one is a single chunk."""

    def __init__(self, array: h5py.Dataset) -> None:
        super().__init__(array)
        self._dtype, self._row_shape = array.dtype, array.shape[1:]
        self._row_bytes = array.dtype.itemsize * int(np.prod(self._row_shape))
        self._chunk_rows = (array.chunks or array.shape)[0]

    def ranges(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        out = np.empty((int(np.sum(stops - starts)), *self._row_shape), self._dtype)
        with self._reading():
            self._fill(self._parts(starts, stops, out.reshape(-1).view(np.uint8).data))
        return out

    def _parts(self, starts: np.ndarray, stops: np.ndarray, out: memoryview) -> Iterator[tuple[int, int, memoryview]]:
        """The chunk, the first byte in it, and where the bytes go."""
        size, filled = self._chunk_rows * self._row_bytes, 0
        for start, stop in zip((starts * self._row_bytes).tolist(), (stops * self._row_bytes).tolist(), strict=True):
            while start < stop:
                chunk, at = divmod(start, size)
                length = min(stop - start, size - at)
                yield chunk, at, out[filled : filled + length]
                start, filled = start + length, filled + length

    def _fill(self, parts: Iterator[tuple[int, int, memoryview]]) -> None:
        raise NotImplementedError


class _Plain(_ByChunk):
    @cached_property
    def _offsets(self) -> list[int]:
        if self.array.chunks is None:
            return [self.array.id.get_offset()]
        offsets = [0] * -(-len(self.array) // self._chunk_rows)

        def note(chunk: Any) -> None:
            offsets[chunk.chunk_offset[0] // self._chunk_rows] = chunk.byte_offset

        self.array.id.chunk_iter(note)
        return offsets

    def _fill(self, parts: Iterator[tuple[int, int, memoryview]]) -> None:
        descriptor, offsets = self.array.file.id.get_vfd_handle(), self._offsets
        end = n_bytes = 0
        for chunk, at, target in parts:
            position = offsets[chunk] + at
            if os.preadv(descriptor, [target], position) < len(target):
                raise OSError(f"{self.array.file.filename} ends within {self.array.name}")
            end, n_bytes = position + len(target), len(target) + n_bytes * (position == end)
        if n_bytes >= _LEAST_BYTES_TO_READ_AHEAD and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(descriptor, end, 2 * n_bytes, os.POSIX_FADV_WILLNEED)


class _Gzip(_ByChunk):
    def _fill(self, parts: Iterator[tuple[int, int, memoryview]]) -> None:
        current, values = -1, memoryview(b"")
        for chunk, at, target in parts:
            if chunk != current:
                corner = (chunk * self._chunk_rows, *(0 for _ in self._row_shape))
                skipped, stored = self.array.id.read_direct_chunk(corner)
                size = self._chunk_rows * self._row_bytes
                current, values = chunk, memoryview(stored if skipped else zlib.decompress(stored, bufsize=size))
            target[:] = values[at : at + len(target)]


def stored_array(array: Any, *, briefly: bool = False) -> StoredArray:
    """The quickest way to read `array`. If it is read only `briefly`, it does not pay to list its chunks."""
    if not isinstance(array, h5py.Dataset) or not _is_simple(array):
        return StoredArray(array)
    settings = array.id.get_create_plist()
    filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
    if array.chunks is None:
        direct = settings.get_layout() == h5py.h5d.CONTIGUOUS and array.id.get_offset() is not None
    else:
        # A chunk that was never written stands for the fill value.
        n_chunks = -(-len(array) // array.chunks[0])
        direct = not briefly and hasattr(array.id, "chunk_iter") and array.id.get_num_chunks() == n_chunks
    if direct and filters == [h5py.h5z.FILTER_DEFLATE]:
        return _Gzip(array)
    return _Plain(array) if direct and not filters and hasattr(os, "preadv") else StoredArray(array)


def _is_simple(array: h5py.Dataset) -> bool:
    """Whether the file holds whole rows as NumPy would, and nothing waits to be written to it."""
    file = array.file
    whole_rows = array.chunks is None or array.chunks[1:] == array.shape[1:]
    as_numpy = array.dtype.kind in "iuf" and array.id.get_type() == h5py.h5t.py_create(array.dtype)
    return whole_rows and as_numpy and file.driver == "sec2" and file.mode == "r" and not file.userblock_size
