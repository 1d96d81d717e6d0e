"""How poorly a reference explains a cell, as a rank among the reference's own cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth

from scfactor._engine import Block, BlockSource, Partial, Rows
from scfactor._engine.products import as_panels, times
from scfactor._models.clusters import cluster_means, k_means, nearest

CALIBRATION_CELLS = 2000
_TINY = 1e-30
# The mean of n residuals has 1/n of their squares by chance, and seldom more than this over n.
_CHANCE = 3.0
# The most deviations that are put down to a batch's protocol, where it has these shares of the reference's make-up.
_MOST_TECHNICAL, _OVERLAPS, _N_REGIONS = (0.5, 6.0), (1 / 3, 0.5), 16


def spread_evenly(cells: np.ndarray, most: int) -> np.ndarray:
    return cells[np.linspace(0, len(cells) - 1, min(most, len(cells))).astype(int)]


def standardized(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return (values - np.median(reference)) / max(float(reference.std()), 1e-3)


def slope_of(y: np.ndarray, x: np.ndarray) -> float:
    """By least squares, and 0 where `x` hardly varies."""
    return float(np.mean((x - x.mean()) * y) / (x.var() + 1e-4))


def percentiles(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The share of `reference` below each value. Beyond all of them it still rises, so that cells keep their order."""
    reference = np.sort(reference).astype(float)
    shares = np.interp(values, reference, np.arange(1, len(reference) + 1) / (len(reference) + 1), left=0)
    beyond = np.maximum(values - reference[-1], 0) / max(reference.std(), 1e-3)
    return 1 - (1 - shares) / (1 + beyond) ** 2


def region_centres(points: np.ndarray, count: int) -> np.ndarray:
    """At most `count`, by k-means on some of the points."""
    some = spread_evenly(points, CALIBRATION_CELLS)
    return cluster_means(some, k_means(some, count, np.random.default_rng(0)))


def batch_quantiles(values: np.ndarray, batch: np.ndarray, share: float) -> np.ndarray:
    """By cell."""
    return pd.Series(values).groupby(batch).transform("quantile", share).to_numpy()


def beyond_protocol(values: np.ndarray, usual: np.ndarray, batch: np.ndarray, leeway: np.ndarray) -> np.ndarray:
    """Less what even the lowest quarter of their batch has over that of the `usual`, up to the `leeway`."""
    return values - np.clip(batch_quantiles(values, batch, 0.25) - np.quantile(usual, 0.25), 0, leeway)


def protocol_leeway(points: np.ndarray, reference: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """By cell: how many deviations of its oddness may be put down to its batch's protocol.

    They are many if the batch is spread like the `reference`. One that lies in one place may be new as a whole.
    Cells that the fit knows nothing of land in its middle, so a region counts by its share of the variance.
    """
    reference = spread_evenly(reference, CALIBRATION_CELLS)
    centres = region_centres(reference, _N_REGIONS)
    places, n_regions = batch * len(centres) + nearest(points, centres), len(centres)
    sizes = np.bincount(places, minlength=(batch.max() + 1) * n_regions).reshape(-1, n_regions)
    theirs = np.bincount(nearest(reference, centres), minlength=n_regions) / len(reference)
    weights = np.square(centres - theirs @ centres).sum(axis=1) + _TINY
    shared = np.minimum(sizes / (sizes.sum(axis=1, keepdims=True) + n_regions), theirs)
    overlaps = shared @ weights / (theirs @ weights)
    return np.interp(overlaps, _OVERLAPS, _MOST_TECHNICAL)[batch]


class Misfit(NamedTuple):
    by_cell: np.ndarray
    """The log of the residual's share of each cell's sum of squares."""
    detection: np.ndarray
    """The log of the share of each cell's genes that are not zero. Shallow cells have larger residuals."""
    shared: float
    """The share of the residuals' squares that lies in their mean, beyond what chance puts there."""


class Calibration(NamedTuple):
    """The misfit of a sample of the fitted cells."""

    by_cell: np.ndarray
    """Less `slope` times their detection."""
    slope: float
    shared: float


class LinearModel(NamedTuple):
    """A cell is its batch's centre plus any combination of the directions. All have a column for each gene."""

    directions: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    def misfit(self, cells: BlockSource | Block, batch: np.ndarray) -> Misfit:
        """One pass."""
        directions, centres = self.directions / self.scales, self.centres / self.scales
        axes = orth(directions.T) if directions.any() else np.zeros((len(self.scales), 1))
        centres = centres - centres @ axes @ axes.T
        shared = as_panels(axes / self.scales[:, None]), axes.shape[1], centres, self.scales
        if isinstance(cells, Block):
            part = _misfit_block(cells, {"batch": batch}, shared)
            found = {**part.sums, **part.rows}
        else:
            cells.runtime.progress.plan("residuals", cells=cells.n_rows)
            found = cells.map_reduce(_misfit_block, shared, {"batch": batch})
        mean = found["total"] / len(batch) - centres[batch[0]]
        mean -= axes @ (axes.T @ mean)
        squares = np.maximum(found["residual"], 1e-6 * found["length"]) + _TINY
        in_mean = float(mean @ mean / squares.mean()) - _CHANCE / len(batch)
        return Misfit(
            np.log(squares / (found["length"] + _TINY)), found["detection"], in_mean if len(centres) == 1 else 0.0
        )

    def calibration(self, source: BlockSource, batch: np.ndarray, active: np.ndarray) -> Calibration:
        cells = spread_evenly(np.flatnonzero(active), CALIBRATION_CELLS)
        found = self.misfit(source.gather(cells), batch[cells])
        slope = slope_of(found.by_cell, found.detection)
        # Fitted cells lie nearer to the components than new ones will.
        optimism = min(2 * len(self.directions) / active.sum(), 0.5)
        usual = np.sort(found.by_cell - slope * found.detection) + optimism
        return Calibration(usual.astype(np.float32), slope, max(found.shared, 0) + _CHANCE / active.sum())


def _misfit_block(block: Block, rows: Rows, shared: tuple[np.ndarray, int, np.ndarray, np.ndarray]) -> Partial:
    """‖x − c‖² − ‖Aᵀx‖², for orthonormal axes A and a centre c that has no part along them."""
    panels, n_axes, centres, scales = shared
    values, cell = block.data / scales[block.indices], np.repeat(np.arange(block.n_rows), np.diff(block.indptr))
    lengths = np.bincount(cell, values**2, block.n_rows)
    products = np.bincount(cell, values * centres[rows["batch"][cell], block.indices], block.n_rows)
    present, own = np.unique(rows["batch"], return_inverse=True)
    squares = lengths - 2 * products + np.square(centres[present]).sum(axis=1)[own]
    squares -= np.square(times(block, panels, n_axes), dtype=float).sum(axis=1)
    detection = np.log((np.bincount(cell, values != 0, block.n_rows) + 1) / block.n_cols)
    total = np.bincount(block.indices, values, block.n_cols).astype(float)
    return Partial({"total": total}, {"residual": squares, "length": lengths.astype(float), "detection": detection})
