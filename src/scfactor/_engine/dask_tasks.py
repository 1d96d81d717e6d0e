"""What the workers of a dask scheduler run."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import cloudpickle
import numpy as np
from scipy import sparse

from scfactor._engine.block import Block, as_block, stack
from scfactor._engine.readers import make_reader
from scfactor._engine.runtime import serial_blas
from scfactor._engine.source import Piece, rows_between
from scfactor._engine.sums import Partial, Rows, Sums, add_into


@dataclass(eq=False)
class Parcel:
    """Keeps dask from searching a value for tasks, and tells it the cost of moving the value."""

    value: Any
    n_bytes: int = 0

    @classmethod
    def measured(cls, value: Any) -> Parcel:
        buffers: list[pickle.PickleBuffer] = []
        n_bytes = len(cloudpickle.dumps(value, 5, buffers.append))
        return cls(value, n_bytes + sum(buffer.raw().nbytes for buffer in buffers))

    def __sizeof__(self) -> int:
        return self.n_bytes


@dataclass(eq=False)
class Span:
    """The rows of one task."""

    bounds: list[int]
    """Of its blocks."""
    rows: Rows
    layer_names: list[str]


def array_bytes(values: Mapping[str, Any]) -> int:
    return sum(getattr(value, "nbytes", 0) for value in values.values())


def run(span: Span, job: Parcel, *matrices: Parcel | Sequence[Sequence[Any]]) -> tuple[Parcel, Parcel]:
    """The sums and the arrays by cell of one span. A matrix is a file, a block, or a grid of chunks."""
    function, shared, columns = job.value
    start = span.bounds[0]
    read, *layer_readers = (_reader(matrix, columns, start) for matrix in matrices)
    total: Sums = {}
    by_cell: list[Piece] = []
    with serial_blas:
        for first, last in pairwise(bound - start for bound in span.bounds):
            layers = {name: own(first, last) for name, own in zip(span.layer_names, layer_readers, strict=True)}
            block = replace(read(first, last), start=start + first, layers=layers)
            part = function(block, rows_between(span.rows, first, last), shared)
            add_into(total, part.sums)
            by_cell.append((block.start, Partial(rows=part.rows)))
    return Parcel(total, array_bytes(total)), Parcel(by_cell, sum(array_bytes(part.rows) for _, part in by_cell))


def cut(chunk: Any, first: int, last: int) -> Any:
    return (chunk.tocsr() if sparse.issparse(chunk) and chunk.format != "csc" else chunk)[first:last]


def add(*parts: Parcel) -> Parcel:
    total: Sums = {}
    for part in parts:
        add_into(total, part.value)
    return Parcel(total, array_bytes(total))


def take_wanted(block: Block, rows: Rows, _shared: None) -> Partial:
    return Partial({"blocks": [block.take(np.flatnonzero(rows["wanted"]))]})


def hand_over(parcel: Parcel) -> Parcel:
    return parcel


def _reader(matrix: Any, columns: np.ndarray | None, start: int) -> Callable[[int, int], Block]:
    """Of rows counted from `start`."""
    if not isinstance(matrix, Parcel):
        return stack([as_block(_side_by_side(chunks), columns) for chunks in matrix]).rows
    if isinstance(matrix.value, Block):
        return matrix.value.rows
    read = make_reader(matrix.value.open(), columns, briefly=True)
    return lambda first, last: read(start + first, start + last)


def _side_by_side(chunks: Sequence[Any]) -> Any:
    if len(chunks) == 1:
        return chunks[0]
    if any(map(sparse.issparse, chunks)):
        return sparse.hstack([sparse.csr_array(chunk) for chunk in chunks], "csr")
    return np.hstack(chunks)
