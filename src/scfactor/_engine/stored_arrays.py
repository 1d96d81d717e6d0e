"""Ranges of an array in memory, in HDF5 or in zarr, read so that a damaged file cannot pass for zeros.

h5py lets one thread read at a time, so plain and gzip arrays are fetched around it, on every thread at once.
That is done only for a layout that is recognised in every part, and that reads as h5py reads it.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
from h5py._objects import phil

from scfactor._engine.file_checks import PROBE_BYTES, check_whole, reporting_damage

# Ranges that begin in one such stretch of values share a read, where each read is dear.
_STRETCH = 2**20
# Shorter reads are of single cells, after which the next bytes are not wanted.
_LEAST_BYTES_TO_READ_AHEAD = 2**17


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

    def agrees_with_h5py(self) -> bool:
        """On a few rows at both ends and in the middle."""
        length = len(self.array)
        step = min(max(PROBE_BYTES // self._row_bytes, 1), length)
        for start in {0, (length - step) // 2, length - step}:
            expected = self[start : start + step].tobytes()
            try:
                if self.ranges(np.array([start]), np.array([start + step])).tobytes() != expected:
                    return False
            except OSError:
                return False
        return True


class _Plain(_ByChunk):
    def __init__(self, array: h5py.Dataset, offsets: list[int]) -> None:
        super().__init__(array)
        self._offsets = offsets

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
                with phil:  # h5py's lock, which h5py 3.11 does not take here
                    skipped, stored = self.array.id.read_direct_chunk(corner)
                size = self._chunk_rows * self._row_bytes
                current, values = chunk, memoryview(stored if skipped else zlib.decompress(stored, bufsize=size))
            target[:] = values[at : at + len(target)]


def stored_array(array: Any, *, briefly: bool = False) -> StoredArray:
    """The quickest way to read `array`. If it is read only `briefly`, it does not pay to list its chunks."""
    if isinstance(array, h5py.Dataset) and not (briefly and array.chunks):
        with reporting_damage():
            direct = _direct_reader(array)
        if direct is not None and direct.agrees_with_h5py():
            return direct
    return StoredArray(array)


def _direct_reader(array: h5py.Dataset) -> _ByChunk | None:
    if not array.size or not _is_simple(array) or (offsets := _chunk_offsets(array)) is None:
        return None
    settings = array.id.get_create_plist()
    filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
    if filters == [h5py.h5z.FILTER_DEFLATE]:
        return _Gzip(array)
    return _Plain(array, offsets) if not filters and hasattr(os, "preadv") else None


def _chunk_offsets(array: h5py.Dataset) -> list[int] | None:
    """Where each chunk lies in the file, if HDF5 lists every one exactly once.

    It leaves out those that were never written, and for some kinds of index it gives wrong corners.
    """
    if array.chunks is None:
        contiguous = array.id.get_create_plist().get_layout() == h5py.h5d.CONTIGUOUS
        return [array.id.get_offset()] if contiguous and array.id.get_offset() is not None else None
    if not hasattr(array.id, "chunk_iter"):
        return None
    listed: list[tuple[tuple[int, ...], int]] = []
    array.id.chunk_iter(lambda chunk: listed.append((tuple(chunk.chunk_offset), chunk.byte_offset)))
    listed.sort()
    rest = (0,) * (array.ndim - 1)
    expected = [(first, *rest) for first in range(0, len(array), array.chunks[0])]
    return [offset for _, offset in listed] if [corner for corner, _ in listed] == expected else None


def _is_simple(array: h5py.Dataset) -> bool:
    """Whether the file holds whole rows as NumPy would, and nothing waits to be written to it."""
    file = array.file
    whole_rows = array.chunks is None or array.chunks[1:] == array.shape[1:]
    as_numpy = array.dtype.kind in "iuf" and array.id.get_type() == h5py.h5t.py_create(array.dtype)
    return whole_rows and as_numpy and file.driver == "sec2" and file.mode == "r" and not file.userblock_size
