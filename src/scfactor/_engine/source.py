"""Block sources, the only way in which a solver sees the data, and how the results of blocks are added."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from scfactor._engine.block import Block, stack
from scfactor._engine.jit import exact_kernel
from scfactor._engine.readers import BlockReader, Reader
from scfactor._engine.runtime import Runtime

Rows = Mapping[str, np.ndarray]
Sums = dict[str, Any]


class GroupSums(NamedTuple):
    """Sums for some of `n_groups` groups (batches, say): `values[i]` belongs to the distinct `groups[i]`.

    Where sums would be larger than the block that they come from, `values` is that block, with a group for each row.
    """

    groups: np.ndarray
    values: np.ndarray | Block
    n_groups: int


class Largest(NamedTuple):
    """An array that is reduced by its elementwise maximum."""

    values: np.ndarray


def present_groups(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups that occur, and each row's position among them."""
    occurs = np.bincount(groups) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[groups]


@dataclass(frozen=True)
class Partial:
    """One block's share of a pass.

    `sums` holds numbers and arrays, which are added in float64; `GroupSums`, which become one array
    with a row per group; `Largest`; and lists, which are joined in order. `rows` holds arrays with a row per cell.
    """

    sums: Sums = field(default_factory=dict)
    rows: Rows = field(default_factory=dict)


@exact_kernel
def _add_rows(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, groups: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(groups)):
        own = sums[groups[i]]
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            own[np.uint32(indices[p])] += data[p] if abs(data[p]) < np.inf else 0


def add_into(total: Sums, part: Sums) -> Sums:
    """Add `part`, which stays as it is, to `total`."""
    for name, value in part.items():
        if isinstance(value, GroupSums):
            if name not in total:
                total[name] = np.zeros((value.n_groups, *value.values.shape[1:]))
            if isinstance(value.values, Block):
                _add_rows(*value.values.csr, value.groups, total[name])
            elif len(value.groups) == value.n_groups and np.all(np.diff(value.groups) > 0):
                total[name] += value.values
            else:
                total[name][value.groups] += value.values
        elif isinstance(value, Largest):
            total[name] = Largest(np.maximum(total[name].values, value.values)) if name in total else value
        elif name in total:
            total[name] += value
        elif isinstance(value, list):
            total[name] = list(value)
        else:
            total[name] = np.array(value, np.float64) if np.ndim(value) else float(value)
    return total


BlockFunction = Callable[[Block, Rows, Any], Partial]
Piece = tuple[int, Partial]

# Converted blocks are kept up to this size, so that small files are read once.
_CACHE_BYTES = 64 * 2**20


def block_height(n_cols: int) -> int:
    """The most rows that a block has."""
    return int(np.clip(2**22 // max(n_cols, 1), 128, 4096))


def block_bounds(n_rows: int, n_cols: int) -> list[int]:
    """Where blocks of rows that cost `n_cols` each begin and end. That alone decides the order of sums."""
    n_blocks = max(-(-n_rows // block_height(n_cols)), min(4, n_rows // 128), min(8, n_rows * n_cols >> 20), 1)
    n_blocks += n_blocks % 2 if n_blocks > 1 else 0
    return [n_rows * index // n_blocks for index in range(n_blocks + 1)]


class BlockSource(ABC):
    """A cells × genes matrix that is seen one block of rows at a time."""

    is_remote = False
    """Whether every pass is a round trip to a scheduler, however small the matrix."""

    def __init__(self, n_rows: int, n_cols: int, runtime: Runtime) -> None:
        self.n_rows, self.n_cols, self.runtime = n_rows, n_cols, runtime
        self.row_cost = n_cols
        """How many entries of a row a pass works on, which sets the height of the blocks."""

    def with_row_cost(self, row_cost: int) -> Self:
        """The same matrix in taller blocks, for passes that skip zeros."""
        other = copy.copy(self)
        other.row_cost = row_cost
        return other

    @abstractmethod
    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        """The first row and the result of each part of a pass, with sums in a fixed order."""

    def map_reduce(
        self,
        function: BlockFunction,
        shared: Any = None,
        rows: Rows | None = None,
        out: Rows | None = None,
    ) -> Sums:
        """One pass: call `function(block, rows of that block, shared)` on every block.

        It returns the added `Partial.sums` and the joined `Partial.rows` in one dict. The latter are
        written to the arrays of the same name in `out`, if given, which may be among `rows`.
        `function` may run twice or in another process: it is defined at module level and changes
        none of its arguments.
        """
        total: Sums = {}
        joined = dict(out or {})
        self.runtime.progress.expect(self.n_rows)
        for first, part in self._pieces(function, shared, rows or {}):
            add_into(total, part.sums)
            for name, values in part.rows.items():
                if name not in joined:
                    joined[name] = np.empty((self.n_rows, *values.shape[1:]), values.dtype)
                joined[name][first : first + len(values)] = values
        return total | joined

    def gather(self, cells: np.ndarray) -> Block:
        """Copy the given cells (ascending, distinct) into memory, reading little else."""
        if not len(cells):
            return self.gather(np.zeros(1, int)).rows(0, 0)
        return replace(stack(self._gathered(cells)), start=0)

    def _gathered(self, cells: np.ndarray) -> list[Block]:
        """The cells in order, in any number of blocks. A source that only wraps passes has none to give."""
        raise NotImplementedError


def rows_between(rows: Rows, first: int, last: int) -> Rows:
    return {name: values[first:last] for name, values in rows.items()}


class LocalSource(BlockSource):
    """A matrix in memory or in a file. Each thread reads its own block, so reading overlaps computing."""

    def __init__(
        self,
        read: Reader,
        n_rows: int,
        n_cols: int,
        runtime: Runtime,
        layers: Mapping[str, Reader] | None = None,
    ) -> None:
        super().__init__(n_rows, n_cols, runtime)
        self._read, self._layers = read, layers or {}
        self._cache: dict[tuple[int, int], Block] = {}
        self._cached_bytes = 0

    @classmethod
    def of(cls, block: Block, runtime: Runtime) -> LocalSource:
        layers = {name: BlockReader(layer) for name, layer in block.layers.items()}
        return cls(BlockReader(block), block.n_rows, block.n_cols, runtime, layers)

    def with_row_cost(self, row_cost: int) -> Self:
        other = super().with_row_cost(row_cost)
        if block_bounds(self.n_rows, row_cost) != block_bounds(self.n_rows, self.row_cost):
            other._cache, other._cached_bytes = {}, 0
        return other

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        def work(span: tuple[int, int]) -> tuple[Block, Partial]:
            block = self._cache.get(span) or self._load(*span)
            return block, function(block, rows_between(rows, *span), shared)

        for block, part in self.runtime.map(work, pairwise(block_bounds(self.n_rows, self.row_cost))):
            self._remember(block)
            self.runtime.progress.visit(block.n_rows)
            yield block.start, part

    def _gathered(self, cells: np.ndarray) -> list[Block]:
        def work(rows: np.ndarray) -> Block:
            layers = {name: read.take(rows) for name, read in self._layers.items()}
            return replace(self._read.take(rows), layers=layers)

        # Cells that lie far apart share a call, as long as it stays short.
        height = block_height(self.n_cols)
        starts_anew = (np.diff(cells // (16 * height)) > 0) | (np.arange(1, len(cells)) % height == 0)
        blocks = []
        for block in self.runtime.map(work, np.split(cells, np.flatnonzero(starts_anew) + 1)):
            self.runtime.progress.visit(self.n_rows * block.n_rows / len(cells))
            blocks.append(block)
        return blocks

    def _load(self, first: int, last: int) -> Block:
        layers = {name: read(first, last) for name, read in self._layers.items()}
        return replace(self._read(first, last), start=first, layers=layers)

    def _remember(self, block: Block) -> None:
        span = (block.start, block.start + block.n_rows)
        if span in self._cache:
            return
        cost = block.own_bytes
        if self._cached_bytes + cost <= _CACHE_BYTES:
            self._cache[span] = block
            self._cached_bytes += cost


class WholeSource(BlockSource):
    """One block that a pass visits at once, in the calling thread. It is for work that is spread over threads above."""

    def __init__(self, block: Block) -> None:
        super().__init__(block.n_rows, block.n_cols, Runtime(n_jobs=1))
        self._block = block

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        yield 0, function(self._block, rows, shared)

    def _gathered(self, cells: np.ndarray) -> list[Block]:
        return [self._block.take(cells)]
