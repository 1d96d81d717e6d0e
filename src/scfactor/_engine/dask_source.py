"""A dask array as a block source: the block functions run on the workers of the user's scheduler."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from operator import getitem
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.optimization import cull
from dask.task_spec import List, Task, TaskRef
from dask.threaded import get as threaded_get
from dask.utils import parse_bytes

from scfactor._engine import dask_tasks as tasks
from scfactor._engine.block import Block
from scfactor._engine.dask_tasks import Parcel, Span, array_bytes
from scfactor._engine.lazy_files import arose_in_reading, files_behind
from scfactor._engine.readers import direct_file, is_dask, make_reader
from scfactor._engine.runtime import Runtime
from scfactor._engine.source import BlockFunction, BlockSource, Piece, block_bounds, rows_between
from scfactor._engine.stored_arrays import damaged
from scfactor._engine.sums import Partial, Rows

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
                self._chunk_graph[key] = Task(key, tasks.cut, TaskRef(chunk), max(first - low, 0), last - low)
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
        pieces = self._over(spans, tasks.take_wanted, None, {"wanted": wanted})
        return [block for _, part in pieces for block in part.sums.get("blocks", ())]

    def _over(self, spans: Sequence[list[int]], function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        job = Parcel.measured((function, shared, self._columns))
        step = -(-len(spans) // (array_bytes(rows) // _GRAPH_BYTES + 1))
        compute = self._on_cluster if hasattr(self._client, "scheduler_info") else self._here
        try:
            for at in range(0, len(spans), step):
                plan = self._plan(spans[at : at + step], job, rows)
                for key, parcel in compute(plan):
                    yield from [(0, Partial(parcel.value))] if key == plan.total else parcel.value
        except Exception as error:
            if arose_in_reading(error) and not isinstance(error, MemoryError):
                raise damaged(error) from error
            self._check_files()
            raise
        self._check_files()

    def _check_files(self) -> None:
        for file in self._files:
            file.check()

    def _plan(self, spans: Sequence[list[int]], job: Parcel, rows: Rows) -> _Plan:
        graph: dict[Any, Any] = {}
        token = uuid4().hex

        def submit(kind: str, function: Callable[..., Any], *arguments: Any) -> Any:
            key = (f"scfactor_{kind}-{token}", len(graph))
            graph[key] = Task(key, function, *arguments)
            return TaskRef(key)

        # As one task's result, the parameters are sent once and then pass from worker to worker.
        broadcast, n_bytes = submit("broadcast", tasks.hand_over, job), job.n_bytes
        level, by_cell = [], {}
        for bounds in spans:
            first, last = bounds[0], bounds[-1]
            span = Span(bounds, rows_between(rows, first, last), self._layer_names)
            result = submit("blocks", tasks.run, span, broadcast, *(given(first, last) for given in self._inputs))
            level.append(submit("sums", getitem, result, 0))
            by_cell[submit("cells", getitem, result, 1).key] = last - first
            n_bytes += array_bytes(span.rows) + _BYTES_PER_TASK
        while len(level) > 1:
            level = [
                submit("add", tasks.add, *level[at : at + _TREE_WIDTH]) for at in range(0, len(level), _TREE_WIDTH)
            ]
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
