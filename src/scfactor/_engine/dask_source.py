"""A dask array as a block source: the block functions run on the workers of the user's scheduler."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import dask
import numpy as np
from scipy import sparse

from scfactor._engine.block import Block, as_block, stack
from scfactor._engine.readers import is_dask, make_reader
from scfactor._engine.runtime import Runtime, serial_blas
from scfactor._engine.source import BlockFunction, BlockSource, Piece, block_bounds, rows_between
from scfactor._engine.sums import Partial, Rows, Sums, add_into

_TREE_WIDTH = 4


class _Opaque:
    """Keeps dask from searching a value for tasks, and from hashing it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _constant(value: Any) -> Any:
    return dask.delayed(_Opaque(value), traverse=False)


class DaskSource(BlockSource):
    """Small chunks are joined into one task, and large ones are cut into blocks on the worker."""

    is_remote = True

    def __init__(self, matrix: Any, columns: np.ndarray | None, runtime: Runtime, layers: Mapping[str, Any]) -> None:
        super().__init__(matrix.shape[0], matrix.shape[1] if columns is None else len(columns), runtime)
        edges = np.cumsum([0, *matrix.chunks[0]])
        block_rows = block_bounds(self.n_rows, self.n_cols)[1]
        cuts = _group_chunks(edges, int(np.clip(self.n_rows // 16, block_rows, 4 * block_rows)))
        self._spans = [(int(edges[low]), int(edges[high])) for low, high in pairwise(cuts)]
        chosen = _constant(columns)

        def loads(array: Any) -> list[Any]:
            if not is_dask(array):
                read = make_reader(array, columns)
                return [_constant(read(*span)) for span in self._spans]
            grid = array.rechunk({0: matrix.chunks[0]}).to_delayed()
            return [dask.delayed(_join)(grid[low:high].tolist(), chosen) for low, high in pairwise(cuts)]

        self._loads = loads(matrix)
        self._layer_loads = {name: loads(layer) for name, layer in layers.items()}

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        broadcast = _constant((function, shared))
        sums, per_cell = [], []
        for index, (first, last) in enumerate(self._spans):
            layers = {name: loads[index] for name, loads in self._layer_loads.items()}
            own_rows = _constant(rows_between(rows, first, last))
            result = dask.delayed(_run, nout=2)(self._loads[index], layers, first, own_rows, broadcast)
            sums.append(result[0])
            per_cell.append(result[1])
        while len(sums) > 1:
            groups = (sums[at : at + _TREE_WIDTH] for at in range(0, len(sums), _TREE_WIDTH))
            sums = [dask.delayed(_add)(*group) for group in groups]
        total, *per_cell = dask.compute(sums[0], *per_cell, num_workers=self.runtime.n_jobs)
        self.runtime.progress.visit(self.n_rows)
        yield 0, Partial(total.value)
        for pieces in per_cell:
            yield from pieces.value


def _group_chunks(edges: np.ndarray, least_rows: int) -> list[int]:
    """Cuts between chunks that leave at least `least_rows` rows in every task but the last."""
    cuts = [0]
    while edges[cuts[-1]] < edges[-1]:
        cuts.append(min(int(np.searchsorted(edges, edges[cuts[-1]] + least_rows)), len(edges) - 1))
    return cuts


def _join(grid: Sequence[Sequence[Any]], columns: _Opaque) -> _Opaque:
    def side_by_side(chunks: Sequence[Any]) -> Any:
        if len(chunks) == 1:
            return chunks[0]
        return sparse.hstack(chunks, "csr") if sparse.issparse(chunks[0]) else np.hstack(chunks)

    return _Opaque(stack([as_block(side_by_side(chunks), columns.value) for chunks in grid]))


def _run(
    matrix: _Opaque, layers: Mapping[str, _Opaque], start: int, rows: _Opaque, broadcast: _Opaque
) -> tuple[_Opaque, _Opaque]:
    function, shared = broadcast.value
    whole: Block = replace(matrix.value, start=start, layers={name: item.value for name, item in layers.items()})
    n_blocks = -(-whole.n_rows // block_bounds(2**22, whole.n_cols)[1])
    total: Sums = {}
    per_cell: list[Piece] = []
    with serial_blas:
        for first, last in pairwise(whole.n_rows * index // n_blocks for index in range(n_blocks + 1)):
            part = function(whole.rows(first, last), rows_between(rows.value, first, last), shared)
            add_into(total, part.sums)
            per_cell.append((start + first, Partial(rows=part.rows)))
    return _Opaque(total), _Opaque(per_cell)


def _add(*parts: _Opaque) -> _Opaque:
    total: Sums = {}
    for part in parts:
        add_into(total, part.value)
    return _Opaque(total)
