"""A dask array as a block source: the block functions run on the workers of the user's scheduler."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from operator import getitem
from typing import Any
from uuid import uuid4

import dask
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.optimization import cull
from dask.threaded import get as threaded_get
from dask.utils import parse_bytes

from scfactor._engine import dask_tasks as tasks
from scfactor._engine.block import Block
from scfactor._engine.dask_tasks import Parcel, Span, array_bytes
from scfactor._engine.lazy_files import file_of, files_behind
from scfactor._engine.readers import is_dask, make_reader
from scfactor._engine.runtime import Runtime
from scfactor._engine.source import BlockFunction, BlockSource, Piece, block_height, rows_between
from scfactor._engine.sums import Partial, Rows

Graph = dict[Any, Any]

_TREE_WIDTH = 4
_LEAST_TASKS, _MOST_BLOCKS_PER_TASK = 16, 8
# The scheduler keeps the cells' parameters so that it can repeat a lost task. A pass is sent in graphs of
# at most this many bytes of them.
_GRAPH_BYTES = 2**30
_WARNING_THRESHOLD = "distributed.admin.large-graph-warning-threshold"


def is_plain_file(matrix: Any) -> bool:
    """Whether dask would only read a file on this process's threads, which the engine does faster."""
    return file_of(matrix) is not None and get_scheduler(collections=[matrix]) is threaded_get


class DaskSource(BlockSource):
    """Small chunks are joined into one task, and large ones are cut into blocks on the worker."""

    is_remote = True

    def __init__(self, matrix: Any, columns: np.ndarray | None, runtime: Runtime, layers: Mapping[str, Any]) -> None:
        super().__init__(matrix.shape[0], matrix.shape[1] if columns is None else len(columns), runtime)
        self._get, self._columns = get_scheduler(collections=[matrix]), columns
        self._client: Any = getattr(self._get, "__self__", None)
        self._height = block_height(self.n_cols)
        least = int(np.clip(self.n_rows // _LEAST_TASKS, self._height, _MOST_BLOCKS_PER_TASK * self._height))
        # A file can be cut anywhere.
        edges = (
            np.cumsum([0, *matrix.chunks[0]]) if file_of(matrix) is None else np.r_[: self.n_rows : least, self.n_rows]
        )
        cuts = _group_chunks(edges, least)
        self._spans = [(int(edges[low]), int(edges[high])) for low, high in pairwise(cuts)]
        self._graph: Graph = {}
        self._layer_names, matrices = list(layers), [matrix, *layers.values()]
        self._inputs = [self._input(own, edges, cuts) for own in matrices]
        self._files = [file for own in matrices if is_dask(own) for file in files_behind(own)]

    def _input(self, matrix: Any, edges: np.ndarray, cuts: list[int]) -> Callable[[int], Any]:
        """What the task of each span is given of a matrix."""
        if not is_dask(matrix):
            read = make_reader(matrix, self._columns)
            return lambda index: Parcel(block := read(*self._spans[index]), 8 * (len(block.data) + block.n_rows))
        if (file := file_of(matrix)) is not None:
            make_reader(matrix, self._columns, briefly=True)  # refuses here what every worker would
            return lambda _: Parcel(file)
        (aligned,) = dask.optimize(matrix.rechunk({0: tuple(np.diff(edges).tolist())}))
        self._graph |= dict(aligned.__dask_graph__())
        keys = aligned.__dask_keys__()
        return lambda index: keys[cuts[index] : cuts[index + 1]]

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        return self._over(range(len(self._spans)), function, shared, rows)

    def _gathered(self, cells: np.ndarray) -> list[Block]:
        wanted = np.zeros(self.n_rows, bool)
        wanted[cells] = True
        indices = [index for index, span in enumerate(self._spans) if wanted[slice(*span)].any()]
        self.runtime.progress.visit(
            self.n_rows - sum(self._spans[index][1] - self._spans[index][0] for index in indices)
        )
        pieces = self._over(indices, tasks.take_wanted, None, {"wanted": wanted})
        return [block for _, part in pieces for block in part.sums.get("blocks", ())]

    def _over(self, indices: Sequence[int], function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        job = Parcel.measured((function, shared, self._columns, self._height))
        n_graphs = min(array_bytes(rows) // _GRAPH_BYTES + 1, len(indices))
        try:
            for own in np.array_split(np.asarray(indices), n_graphs):
                graph, total, by_cell = self._graph_of(own.tolist(), job, rows)
                if hasattr(self._client, "scheduler_info"):
                    n_bytes = job.n_bytes + array_bytes(rows) * sum(by_cell.values()) // self.n_rows + 2000 * len(own)
                    results = self._on_cluster(graph, total, by_cell, n_bytes)
                else:
                    results = self._here(graph, total, by_cell)
                for key, parcel in results:
                    yield from [(0, Partial(parcel.value))] if key == total else parcel.value
        except Exception:
            self._check_files()
            raise
        self._check_files()

    def _check_files(self) -> None:
        for file in self._files:
            file.check()

    def _graph_of(self, indices: list[int], job: Parcel, rows: Rows) -> tuple[Graph, Any, dict[Any, int]]:
        """The graph, the key of the total, and the keys of the results by cell with their numbers of cells."""
        token = uuid4().hex

        def key(kind: str, index: int) -> tuple[str, int]:
            return f"scfactor_{kind}-{token}", index

        # As one task's result, the parameters are sent once and then pass from worker to worker.
        graph: Graph = {key("broadcast", 0): (tasks.hand_over, job)}
        by_cell = {}
        for index in indices:
            first, last = self._spans[index]
            span = Span(first, last, rows_between(rows, first, last), self._layer_names)
            graph[key("blocks", index)] = (tasks.run, span, key("broadcast", 0), *(own(index) for own in self._inputs))
            graph[key("sums", index)] = (getitem, key("blocks", index), 0)
            graph[key("cells", index)] = (getitem, key("blocks", index), 1)
            by_cell[key("cells", index)] = last - first
        level = [key("sums", index) for index in indices]
        while len(level) > 1:
            groups, level = [level[at : at + _TREE_WIDTH] for at in range(0, len(level), _TREE_WIDTH)], []
            for group in groups:
                level.append(key("add", len(graph)))
                graph[level[-1]] = (tasks.add, *group)
        if self._graph:
            graph = cull(self._graph | graph, [level[0], *by_cell])[0]
        return graph, level[0], by_cell

    def _here(self, graph: Graph, total: Any, by_cell: dict[Any, int]) -> Iterator[tuple[Any, Parcel]]:
        def count(key: Any, *_: Any) -> None:
            self.runtime.progress.visit(by_cell.get(key, 0))

        keys, callbacks = [*by_cell, total], [*Callback.active, (None, None, None, count, None)]
        return zip(keys, self._get(graph, keys, num_workers=self.runtime.n_jobs, callbacks=callbacks), strict=True)

    def _on_cluster(
        self, graph: Graph, total: Any, by_cell: dict[Any, int], parameter_bytes: int
    ) -> Iterator[tuple[Any, Parcel]]:
        """Results by cell are fetched, and freed on the workers, as they come."""
        from distributed import as_completed

        client = self._client
        # dask warns of a large graph because it is usually the matrix. The parameters have to be there.
        threshold = parse_bytes(dask.config.get(_WARNING_THRESHOLD)) + parameter_bytes
        with dask.config.set({_WARNING_THRESHOLD: threshold}):
            futures = client.get(graph, [*by_cell, total], sync=False)
        try:
            for done in as_completed(futures, loop=client.loop).batches():
                for future, parcel in zip(done, client.gather(done), strict=True):
                    future.release()
                    self.runtime.progress.visit(by_cell.get(future.key, 0))
                    yield future.key, parcel
        finally:
            for future in futures:
                future.release()


def _group_chunks(edges: np.ndarray, least_rows: int) -> list[int]:
    """Cuts between chunks that leave at least `least_rows` rows in every task but the last."""
    cuts = [0]
    while edges[cuts[-1]] < edges[-1]:
        cuts.append(min(int(np.searchsorted(edges, edges[cuts[-1]] + least_rows)), len(edges) - 1))
    return cuts
