"""A dask array as a block source: the block functions run on the workers of the user's scheduler."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import getitem
from typing import Any, NamedTuple
from uuid import uuid4

import cloudpickle
import dask
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef
from dask.threaded import get as threaded_get
from dask.utils import parse_bytes
from scipy import sparse

from scfactor._engine.block import Block, as_block, stack
from scfactor._engine.readers import checking_files, direct_file, files_behind, is_dask, make_reader
from scfactor._engine.runtime import Runtime, serial_blas
from scfactor._engine.source import (
    BlockFunction,
    BlockSource,
    Partial,
    Piece,
    Rows,
    Sums,
    add_into,
    block_bounds,
    rows_between,
)

_TREE_WIDTH = 4
_LEAST_TASKS, _MOST_BLOCKS_PER_TASK = 32, 8
# The scheduler keeps the cells' parameters so that it can repeat a lost task. A pass is sent in graphs of
# at most this many bytes of them.
_GRAPH_BYTES = 2**30
_BYTES_PER_TASK = 2000
_WARNING_THRESHOLD = "distributed.admin.large-graph-warning-threshold"


class _Plan(NamedTuple):
    graph: dict[Any, Any]
    total: Any
    """The key of the sums."""
    by_cell: dict[Any, int]
    """The keys of the arrays by cell, with their numbers of cells."""
    parameter_bytes: int


def is_plain_file(matrix: Any) -> bool:
    """Whether dask would only read a file on this process's threads, which the engine does faster."""
    return get_scheduler(collections=[matrix]) is threaded_get and direct_file(matrix) is not None


class DaskSource(BlockSource):
    """A task takes a few of the very blocks that memory has, so that the chunks leave no trace in a result."""

    is_remote = True

    def __init__(self, matrix: Any, columns: np.ndarray | None, runtime: Runtime, layers: Mapping[str, Any]) -> None:
        super().__init__(matrix.shape[0], matrix.shape[1] if columns is None else len(columns), runtime)
        self._get, self._columns = get_scheduler(collections=[matrix]), columns
        self._client: Any = getattr(self._get, "__self__", None)
        self._chunk_graph: dict[Any, Any] = {}
        self._layer_names, matrices = list(layers), [matrix, *layers.values()]
        self._inputs = [self._input(own) for own in matrices]
        self._files = [file for own in matrices if is_dask(own) for file in files_behind(own)]

    @property
    def _spans(self) -> list[list[int]]:
        bounds = block_bounds(self.n_rows, self.row_cost)
        step = int(np.clip(len(bounds) // _LEAST_TASKS, 2, _MOST_BLOCKS_PER_TASK))
        return [bounds[at : at + step + 1] for at in range(0, len(bounds) - 1, step)]

    def _input(self, matrix: Any) -> Callable[[int, int], Any]:
        """What a task is given of a range of rows of `matrix`."""
        if not is_dask(matrix):
            read = make_reader(matrix, self._columns)
            return lambda first, last: Parcel(read(first, last))
        if (file := direct_file(matrix)) is not None:
            return lambda *_: Parcel(file)
        (matrix,) = dask.optimize(matrix)
        self._chunk_graph |= dict(matrix.__dask_graph__())
        grid, edges, name = matrix.__dask_keys__(), np.cumsum([0, *matrix.chunks[0]]), f"scfactor_cut-{uuid4().hex}"

        def band(index: int, first: int, last: int) -> Any:
            low, high = int(edges[index]), int(edges[index + 1])
            if first <= low and high <= last:
                return List(*map(TaskRef, grid[index]))
            # A chunk that two tasks share is cut where it lies, so that each is sent only its part.
            keys = [(name, index, column, first, last) for column in range(len(grid[index]))]
            for key, chunk in zip(keys, grid[index], strict=True):
                self._chunk_graph[key] = Task(key, _cut, TaskRef(chunk), max(first - low, 0), last - low)
            return List(*map(TaskRef, keys))

        def bands(first: int, last: int) -> Any:
            indices = range(int(np.searchsorted(edges, first, "right")) - 1, int(np.searchsorted(edges, last)))
            return List(*(band(index, first, last) for index in indices if edges[index] < edges[index + 1]))

        return bands

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        return self._over(self._spans, function, shared, rows)

    def _gathered(self, cells: np.ndarray) -> list[Block]:
        wanted = np.zeros(self.n_rows, bool)
        wanted[cells] = True
        spans = [bounds for bounds in self._spans if wanted[bounds[0] : bounds[-1]].any()]
        self.runtime.progress.visit(self.n_rows - sum(bounds[-1] - bounds[0] for bounds in spans))
        pieces = self._over(spans, _take_wanted, None, {"wanted": wanted})
        return [block for _, part in pieces for block in part.sums.get("blocks", ())]

    def _over(self, spans: Sequence[list[int]], function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        job = Parcel.measured((function, shared, self._columns))
        step = -(-len(spans) // (_array_bytes(rows) // _GRAPH_BYTES + 1))
        compute = self._on_cluster if hasattr(self._client, "scheduler_info") else self._here
        with checking_files(self._files):
            for at in range(0, len(spans), step):
                plan = self._plan(spans[at : at + step], job, rows)
                for key, parcel in compute(plan):
                    yield from [(0, Partial(parcel.value))] if key == plan.total else parcel.value

    def _plan(self, spans: Sequence[list[int]], job: Parcel, rows: Rows) -> _Plan:
        graph: dict[Any, Any] = {}
        token = uuid4().hex

        def submit(kind: str, function: Callable[..., Any], *arguments: Any) -> Any:
            key = (f"scfactor_{kind}-{token}", len(graph))
            graph[key] = Task(key, function, *arguments)
            return TaskRef(key)

        # As one task's result, the parameters are sent once and then pass from worker to worker.
        broadcast, n_bytes = submit("broadcast", _hand_over, job), job.n_bytes
        level, by_cell = [], {}
        for bounds in spans:
            first, last = bounds[0], bounds[-1]
            span = Span(bounds, rows_between(rows, first, last), self._layer_names)
            result = submit("blocks", _run, span, broadcast, *(given(first, last) for given in self._inputs))
            level.append(submit("sums", getitem, result, 0))
            by_cell[submit("cells", getitem, result, 1).key] = last - first
            n_bytes += _array_bytes(span.rows) + _BYTES_PER_TASK
        while len(level) > 1:
            level = [submit("add", _add, *level[at : at + _TREE_WIDTH]) for at in range(0, len(level), _TREE_WIDTH)]
        if self._chunk_graph:
            graph = cull(self._chunk_graph | graph, [level[0].key, *by_cell])[0]
        return _Plan(graph, level[0].key, by_cell, n_bytes)

    def _here(self, plan: _Plan) -> Iterator[tuple[Any, Parcel]]:
        def count(key: Any, *_: Any) -> None:
            self.runtime.progress.visit(plan.by_cell.get(key, 0))

        keys, callbacks = [*plan.by_cell, plan.total], [*Callback.active, (None, None, None, count, None)]
        # An executor that serves as the scheduler has its own number of workers.
        options = {} if isinstance(self._get, partial) else {"num_workers": self.runtime.n_jobs}
        results = self._get(plan.graph, keys, callbacks=callbacks, **options)
        return zip(keys, results, strict=True)

    def _on_cluster(self, plan: _Plan) -> Iterator[tuple[Any, Parcel]]:
        """Results by cell are fetched, and freed on the workers, as they come."""
        from distributed import as_completed

        # dask warns of a large graph because it is usually the matrix. The parameters have to be there.
        threshold = parse_bytes(dask.config.get(_WARNING_THRESHOLD)) + plan.parameter_bytes
        with dask.config.set({_WARNING_THRESHOLD: threshold}):
            futures = self._client.get(plan.graph, [*plan.by_cell, plan.total], sync=False)
        try:
            for done in as_completed(futures, loop=self._client.loop).batches():
                for future, parcel in zip(done, self._client.gather(done), strict=True):
                    future.release()
                    self.runtime.progress.visit(plan.by_cell.get(future.key, 0))
                    yield future.key, parcel
        finally:
            for future in futures:
                future.release()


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


def _array_bytes(values: Mapping[str, Any]) -> int:
    return sum(getattr(value, "nbytes", 0) for value in values.values())


def _run(span: Span, job: Parcel, *matrices: Parcel | Sequence[Sequence[Any]]) -> tuple[Parcel, Parcel]:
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
    return Parcel(total, _array_bytes(total)), Parcel(by_cell, sum(_array_bytes(part.rows) for _, part in by_cell))


def _cut(chunk: Any, first: int, last: int) -> Any:
    return (chunk.tocsr() if sparse.issparse(chunk) and chunk.format != "csc" else chunk)[first:last]


def _add(*parts: Parcel) -> Parcel:
    total: Sums = {}
    for part in parts:
        add_into(total, part.value)
    return Parcel(total, _array_bytes(total))


def _take_wanted(block: Block, rows: Rows, _shared: None) -> Partial:
    return Partial({"blocks": [block.take(np.flatnonzero(rows["wanted"]))]})


def _hand_over(parcel: Parcel) -> Parcel:
    return parcel


def _reader(matrix: Any, columns: np.ndarray | None, start: int) -> Callable[[int, int], Block]:
    """Of rows counted from `start`."""
    if not isinstance(matrix, Parcel):
        return stack([as_block(_side_by_side(chunks), columns) for chunks in matrix]).rows
    if isinstance(matrix.value, Block):
        return matrix.value.rows
    read = matrix.value.reader(columns)
    return lambda first, last: read(start + first, start + last)


def _side_by_side(chunks: Sequence[Any]) -> Any:
    if len(chunks) == 1:
        return chunks[0]
    if any(map(sparse.issparse, chunks)):
        return sparse.hstack([sparse.csr_array(chunk) for chunk in chunks], "csr")
    return np.hstack(chunks)
