"""The nearest reference cells of new cells, by scikit-learn's exact search."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import ThreadpoolController

from scfactor._engine import Runtime

_ROWS_AT_ONCE = 1024
# A nearest cell this much nearer than the next is the cell itself, which says nothing about its surroundings.
_ITSELF = 0.25


class Neighbours(NamedTuple):
    """Cells × neighbours, the nearest first."""

    distances: np.ndarray
    cells: np.ndarray


def nearest_cells(
    reference: np.ndarray, points: np.ndarray, count: int, runtime: Runtime, *, others: bool = False
) -> Neighbours:
    """With `others`, a point's own copy in the reference is passed over."""
    others &= len(reference) > 2
    count = min(count + others, len(reference))
    search = NearestNeighbors(n_neighbors=count, algorithm="brute").fit(np.ascontiguousarray(reference, np.float32))
    # The runtime supplies the threads. OpenMP's own would hang a forked process.
    openmp = ThreadpoolController().select(user_api="openmp")

    def find(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        with openmp.limit(limits=1):
            distances, cells = search.kneighbors(np.ascontiguousarray(points[rows], np.float32))
        runtime.progress.step(len(cells))
        if others:
            kept = np.arange(count - 1) + (distances[:, :1] <= _ITSELF * distances[:, 1:2])
            distances, cells = np.take_along_axis(distances, kept, 1), np.take_along_axis(cells, kept, 1)
        return distances.astype(np.float32), cells.astype(np.int32)

    runtime.progress.plan("neighbours", steps=len(points))
    return Neighbours(*map(np.vstack, zip(*runtime.map_ranges(find, len(points), _ROWS_AT_ONCE), strict=True)))
