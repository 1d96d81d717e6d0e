"""The nearest reference cells of new cells.

A small reference is searched in full. A large one is cut into regions by k-means, and a point is compared only with
the cells in and around its region, so a few of its true neighbours are replaced by cells that are almost as near.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from scfactor._engine import Runtime
from scfactor._engine.jit import exact_kernel
from scfactor._models.clusters import nearest
from scfactor._models.novelty import region_centres

_MOST_FOR_EXACT = 2500
_MOST_REGIONS, _REGION_SIZE = 128, 128
# A region's candidates are this many times its own cells, and the neighbours that are asked for.
_OVERLAP = 4
_PAIRS_AT_ONCE = 2**18
# A nearest cell this much nearer than the next is the cell itself, which says nothing about its surroundings.
_ITSELF = 0.25


class Neighbours(NamedTuple):
    """Cells × neighbours, the nearest first."""

    distances: np.ndarray
    cells: np.ndarray

    def of_rows(self, rows: slice | np.ndarray) -> Neighbours:
        return Neighbours(self.distances[rows], self.cells[rows])

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of the reference's `values` over each cell's neighbours."""
        (n_cells, count), cells = self.cells.shape, self.cells.ravel()
        shares, starts = np.full(len(cells), 1 / count, np.float32), np.arange(0, len(cells) + 1, count)
        return csr_matrix((shares, cells, starts), (n_cells, len(values))) @ np.asarray(values, np.float32)


class Index:
    """The cells of a reference, ready to be searched."""

    def __init__(self, reference: np.ndarray, runtime: Runtime) -> None:
        self._cells, self._runtime = np.ascontiguousarray(reference, np.float32), runtime
        n_regions = min(len(reference) // _REGION_SIZE, _MOST_REGIONS)
        self._centres = region_centres(self._cells, n_regions if len(reference) > _MOST_FOR_EXACT else 1)
        own = self._centres[self._regions_of(self._cells)]
        self._affinities = np.einsum("ij,ij->i", self._cells - own / 2, own)

    def nearest(self, points: np.ndarray, count: int, *, others: bool = False) -> Neighbours:
        """With `others`, a point's own copy in the reference is passed over."""
        others &= len(self._cells) > 2
        count = min(count, len(self._cells) - others)
        found = Neighbours(np.empty((len(points), count), np.float32), np.empty((len(points), count), np.int32))
        if not len(points):
            return found
        regions = self._regions_of(points)
        members = np.split(np.argsort(regions, kind="stable"), np.cumsum(np.bincount(regions))[:-1])
        most = _MOST_FOR_EXACT
        tasks = [
            (region, rows[at : at + most]) for region, rows in enumerate(members) for at in range(0, len(rows), most)
        ]

        def search(task: tuple[int, np.ndarray]) -> int:
            centre, rows = self._centres[task[0]], task[1]
            candidates = self._candidates(centre, count)
            # Measured from the centre, the products lose little to rounding.
            theirs, ours = self._cells[candidates] - centre, (points[rows] - centre).astype(np.float32)
            squares, cells = _closest(ours, theirs, count + others)
            distances = np.sqrt(np.maximum(squares, 0))
            if others:
                is_itself = distances[:, :1] <= _ITSELF * distances[:, 1:2]
                distances, cells = (np.where(is_itself, each[:, 1:], each[:, :-1]) for each in (distances, cells))
            found.distances[rows], found.cells[rows] = distances, candidates[cells]
            return len(rows)

        self._runtime.progress.plan("neighbours", steps=len(points))
        for n_done in self._runtime.map(search, tasks):
            self._runtime.progress.step(n_done)
        return found

    def _regions_of(self, points: np.ndarray) -> np.ndarray:
        centres, height = self._centres, _PAIRS_AT_ONCE // len(self._centres)
        return np.concatenate(
            self._runtime.map_ranges(lambda rows: nearest(points[rows], centres), len(points), height)
        )

    def _candidates(self, centre: np.ndarray, count: int) -> np.ndarray:
        """The cells that are least farther from this centre than from their own."""
        size = _OVERLAP * max(len(self._cells) // len(self._centres), count + 1)
        if size >= len(self._cells):
            return np.arange(len(self._cells))
        margins = self._affinities - self._cells @ centre + centre @ centre / 2
        candidates = np.flatnonzero(margins <= np.partition(margins, size)[size])
        # With the likeliest first, few of the later ones displace any.
        return candidates[np.argsort(margins[candidates])]


def nearest_cells(
    reference: np.ndarray, points: np.ndarray, count: int, runtime: Runtime, *, others: bool = False
) -> Neighbours:
    """For a reference that is searched once."""
    return Index(reference, runtime).nearest(points, count, others=others)


def _closest(points: np.ndarray, candidates: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Squared distances and positions. ‖p − c‖² is ‖p‖² plus the product of (p, 1) and (−2c, ‖c‖²)."""
    left = np.column_stack([points, np.ones(len(points), np.float32)])
    right = np.vstack([-2 * candidates.T, np.einsum("ij,ij->i", candidates, candidates)])
    values, positions = np.full((len(points), count), np.inf, np.float32), np.zeros((len(points), count), np.int32)
    height = max(_PAIRS_AT_ONCE // len(candidates), 1)
    for at in range(0, len(points), height):
        _keep_smallest(left[at : at + height] @ right, values[at : at + height], positions[at : at + height])
    return values + np.einsum("ij,ij->i", points, points)[:, None], positions


@exact_kernel
def _keep_smallest(table: np.ndarray, values: np.ndarray, positions: np.ndarray) -> None:
    """Insertion sort of each row into `values`, which start as infinity."""
    last = values.shape[1] - 1
    for i in range(len(table)):
        row, best, where = table[i], values[i], positions[i]
        limit = best[last]
        for j in range(len(row)):
            value = row[j]
            if value < limit:
                k = last
                while k > 0 and best[k - 1] > value:
                    best[k], where[k] = best[k - 1], where[k - 1]
                    k -= 1
                best[k], where[k] = value, j
                limit = best[last]
