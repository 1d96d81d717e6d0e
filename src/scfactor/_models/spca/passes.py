"""Two kinds of pass: one that the summary rides along with, and one over some of the cells."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from scfactor._engine import Block, BlockSource, Partial, Rows, Sums
from scfactor._engine.source import BlockFunction, Piece
from scfactor._engine.summary import Summary, summarize
from scfactor._models.design import Design

Job = tuple[BlockFunction, Any]


def summarize_with(source: BlockSource, design: Design, job: Job, rows: Rows) -> tuple[Summary, Sums]:
    """The summary and the results of `job`, from one reading of the data. The job may meet NaN and infinity."""
    both = _WithJob(source, job, rows)
    with np.errstate(invalid="ignore"):
        return summarize(both, design.batch, design.n_batches), both.found


class _WithJob(BlockSource):
    def __init__(self, source: BlockSource, job: Job, rows: Rows) -> None:
        super().__init__(source.n_rows, source.n_cols, source.runtime)
        self._source, self._job, self._rows = source, job, rows
        self.found: Sums = {}

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        return self._source._pieces(_run_both, ((function, shared), self._job), {**rows, **self._rows})

    def map_reduce(self, *arguments: Any, **keywords: Any) -> Sums:
        self.found = super().map_reduce(*arguments, **keywords)
        return self.found


def _run_both(block: Block, rows: Rows, jobs: tuple[Job, Job]) -> Partial:
    with np.errstate(invalid="ignore"):
        first, second = (function(block, rows, shared) for function, shared in jobs)
    return Partial(first.sums | second.sums, {**first.rows, **second.rows})


class SomeCells(BlockSource):
    """The marked cells of a source, for passes of which only the sums are wanted."""

    def __init__(self, source: BlockSource, cells: np.ndarray) -> None:
        super().__init__(int(cells.sum()), source.n_cols, source.runtime)
        self._source, self._cells = source, cells

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        # Arrays by cell are stretched to all cells, so that the source can cut them into blocks.
        position = np.maximum(np.cumsum(self._cells) - 1, 0)
        stretched = {name: values[position] for name, values in rows.items()} | {"marked": self._cells}
        return self._source._pieces(_run_on_marked, (function, shared), stretched)


def _run_on_marked(block: Block, rows: Rows, job: Job) -> Partial:
    function, shared = job
    marked = np.flatnonzero(rows["marked"])
    part = function(block.take(marked), {name: values[marked] for name, values in rows.items()}, shared)
    return Partial(part.sums, {name: values[:0] for name, values in part.rows.items()})
