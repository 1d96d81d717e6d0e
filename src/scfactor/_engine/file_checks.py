"""Checks that a file which is damaged, or changes while it is read, cannot pass for data."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from scfactor._engine.runtime import call_state
from scfactor._messages import warn

# A matrix is recognised by so many runs of so many bytes from each of its arrays.
N_PROBES, PROBE_BYTES = 16, 1024


class FileChangedError(OSError):
    pass


def damaged(detail: object) -> OSError:
    return OSError(f"The matrix cannot be read: its file is closed, truncated or damaged ({detail}).")


@contextmanager
def reporting_damage() -> Iterator[None]:
    try:
        yield
    except (MemoryError, FileChangedError):
        raise
    except Exception as error:  # every codec has an exception of its own
        raise damaged(error) from error


def check_whole(file: h5py.File) -> None:
    """HDF5 checks a file's length only on opening it, and afterwards reads zeros beyond its end."""
    if file.driver == "sec2" and file.mode == "r" and os.name == "posix":
        found, expected = os.fstat(file.id.get_vfd_handle()).st_size, file.id.get_filesize()
        if found < expected:
            raise OSError(f"{file.filename} has {found:,} of its {expected:,} bytes")


def _check_sparse_chunks(group: Any) -> None:
    """zarr reads a chunk that is gone as zeros, and writes none that is all zeros. A sparse matrix has few such."""
    for array in (group["indices"], group["data"]):
        may_be_zero = 0 < array.shape[0] % array.chunks[0] < 8
        if (n_missing := _n_missing_chunks(array)) > may_be_zero:
            raise damaged(
                f"{n_missing:,} chunks of {array.path} are missing; "
                "if they held only stored zeros, write the matrix again after `eliminate_zeros()`"
            )
    if _n_missing_chunks(group["indptr"]) and not _begins_with_empty_rows(group):
        raise damaged(f"chunks of {group['indptr'].path} are missing")


def _n_missing_chunks(array: Any) -> int:
    """Of a vector; 0 where its store cannot be listed, as over HTTP."""
    try:
        n_found = array.nchunks_initialized
    except Exception:  # each kind of store refuses in its own way
        return 0
    if not n_found and _zarr_path(array) is None:
        return 0
    chunk, shard = array.chunks[0], (getattr(array, "shards", None) or array.chunks)[0]
    n_files = -(-array.shape[0] // shard)
    # Versions of zarr count a shard as one chunk, or as all that it can hold.
    counts_as_whole = n_found in {n_files, n_files * (shard // chunk), -(-array.shape[0] // chunk)}
    return 0 if counts_as_whole else max(n_files - n_found // (shard // chunk), 1)


def _begins_with_empty_rows(group: Any) -> bool:
    """Whether the zeros among the row pointers are true. If not, the first row that has values holds many rows."""
    with reporting_damage():
        pointers, n_stored = group["indptr"][:].astype(np.int64), group["indices"].shape[0]
        if pointers[-1] != n_stored or np.any(np.diff(pointers) < 0):
            return False
        length = int(pointers[np.argmax(pointers > 0)])
        return length <= group.attrs["shape"][1] and len(np.unique(group["indices"][:length])) == length


def _check_dense_chunks(array: Any) -> None:
    """Zeros that begin and end exactly with a chunk, between cells that have values in its genes, are suspect."""
    height, width = getattr(array, "shards", None) or array.chunks
    absent = np.ones((-(-array.shape[0] // height), -(-array.shape[1] // width)), bool)
    if (folder := _zarr_path(array)) is None or not folder.is_dir():
        return
    for path in _files_in(folder):
        if place := re.fullmatch(r"(?:c\D)?(\d+)\D(\d+)", str(path.relative_to(folder))):
            with suppress(IndexError):  # left from a larger array
                absent[int(place[1]), int(place[2])] = False
    edges = np.diff(absent.T.astype(np.int8), prepend=0, append=0)
    gaps = np.column_stack([np.argwhere(edges > 0), np.argwhere(edges < 0)[:, 1]]) * [width, height, height]
    # Where many chunks are absent they are zeros, so a look at the shortest gaps is enough.
    gaps = gaps[(gaps[:, 2] - gaps[:, 1] >= 2 * N_PROBES) & ((gaps[:, 1] > 0) | (gaps[:, 2] < array.shape[0]))]
    for gene, first, last in gaps[np.argsort(gaps[:, 2] - gaps[:, 1], kind="stable")[:N_PROBES]].tolist():
        sides = [slice(max(first - N_PROBES, 0), first), slice(last, last + N_PROBES)]
        with reporting_damage():
            filled = [array[side, gene : gene + width].any(axis=1) for side in sides]
        if all(side.mean() > 0.5 for side in filled if len(side)):
            return warn(
                f"{folder} lacks a chunk, so cells {first:,} to {min(last, array.shape[0]) - 1:,} are read as zeros in "
                f"columns {gene:,} to {min(gene + width, array.shape[1]) - 1:,}, where the cells next to them have "
                "values. Unless they truly have none, the store is damaged: copy or write it again."
            )


class Fingerprint:
    """Runs of the bytes that hold a matrix in HDF5 or zarr, as they were when this call first came to it.

    The files' times only say when to compare them, because `touch` or a write to `obs` changes those as well.
    """

    def __init__(self, stored: Any, path: Path | None = None) -> None:
        """`stored` is an array, or the group of a sparse matrix. Its `path` is given if readers open that anew."""
        with reporting_damage():
            self._arrays = [stored] if hasattr(stored, "shape") else [stored[n] for n in ("indptr", "indices", "data")]
            self._file = stored.file if isinstance(stored, h5py.HLObject) else None
            if self._file is None:
                self._name, self._paths = _zarr_path(stored), [own for a in self._arrays for own in _sampled_files(a)]
                key: Hashable = self._name or id(stored)
            else:
                self._name, key = Path(self._file.filename), (path or stored.id.fileno, stored.name)
                if self._file.mode != "r":
                    self._file.flush()
            self._times, checksum = self._file_times(), self._checksum()
        is_new = key not in (known := call_state())
        self._expected = known.setdefault(key, checksum)
        self._compare(checksum)
        if is_new and self._file is None:
            (_check_dense_chunks if hasattr(stored, "shape") else _check_sparse_chunks)(stored)

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Check after a read, also one that failed: a changed file is then the cause."""
        try:
            yield
        except Exception:
            self.check()
            raise
        self.check()

    def check(self) -> None:
        with reporting_damage():
            if (times := self._file_times()) != self._times:
                self._compare(self._checksum())
                self._times = times

    def _compare(self, checksum: int) -> None:
        if checksum != self._expected:
            raise changed(self._name)

    def _descriptor(self) -> int | None:
        has_one = self._file is not None and self._file.driver == "sec2" and os.name == "posix"
        return self._file.id.get_vfd_handle() if self._file is not None and has_one else None

    def _file_times(self) -> list[tuple[int, int]]:
        found = []
        for place in self._paths if self._file is None else [self._descriptor()]:
            with suppress(FileNotFoundError):
                found += [] if place is None else [os.stat(place)]
        return [(status.st_size, status.st_ctime_ns + status.st_mtime_ns) for status in found]

    def _checksum(self) -> int:
        runs: list[bytes] = []
        if self._file is None:
            for path in self._paths:
                with suppress(FileNotFoundError), path.open("rb") as file:
                    for at in _spread(path.stat().st_size, 2 + N_PROBES // len(self._paths)):
                        file.seek(max(at - PROBE_BYTES, 0))
                        runs.append(file.read(PROBE_BYTES))
        elif (descriptor := self._descriptor()) is not None:
            runs = [os.pread(descriptor, *place) for array in self._arrays for place in _sampled_places(array)]
        return zlib.crc32(b"".join(runs))


def changed(name: object) -> OSError:
    return FileChangedError(
        f"The matrix cannot be read: {name} was overwritten, replaced, truncated or damaged while it was in use. "
        "Open it again once nothing writes to it."
    )


def _spread(length: int, n_places: int = N_PROBES) -> list[int]:
    return np.unique(np.linspace(0, length - 1, min(n_places, length)).astype(np.int64)).tolist()


def _sampled_places(array: h5py.Dataset) -> list[tuple[int, int]]:
    """Lengths and offsets in the file, spread over the array's bytes."""
    if array.chunks is None:
        start, size = array.id.get_offset(), array.id.get_storage_size()
        extents = (
            [] if start is None else [(start + at, size - at) for at in _spread(size - min(size - 1, PROBE_BYTES))]
        )
    else:
        chunks = map(array.id.get_chunk_info, _spread(array.id.get_num_chunks()))
        extents = [(chunk.byte_offset, chunk.size) for chunk in chunks]
    return [(min(size, PROBE_BYTES), start) for start, size in extents]


def _zarr_path(node: Any) -> Path | None:
    """Where an array or group lies; None if it is not on this computer."""
    store = getattr(node, "chunk_store", node.store)
    if type(store).__name__ not in {"LocalStore", "DirectoryStore", "ZipStore"}:
        return None
    return Path(getattr(store, "root", None) or store.path) / node.path


def _files_in(folder: Path) -> list[Path]:
    return sorted(Path(parent, name) for parent, _, names in os.walk(folder) for name in names)


def _sampled_files(array: Any) -> list[Path]:
    """Some of a zarr array's chunks. An archive is read through a handle, and has checksums of its own."""
    files = [] if (folder := _zarr_path(array)) is None else _files_in(folder)
    chunks = [path for path in files if path.name[-1].isdecimal() and not path.name.startswith(".")]
    return [chunks[at] for at in _spread(len(chunks))]
