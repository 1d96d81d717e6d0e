"""How poorly a GMF fit explains a new cell: by its place among the reference's cells, its deviance and its markers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._models.gmf.kernels.sweep import Sweep
from scfactor._models.gmf.markers import marker_folds
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import leverage
from scfactor._models.neighbours import nearest_cells
from scfactor._models.novelty import CALIBRATION_CELLS, percentiles, slope_of, spread_evenly, standardized

_N_NEIGHBOURS, _MOST_REFERENCE_CELLS = 10, 16_384
# Deviance varies much within a type, so it counts for little until it is this many deviations above its trend.
_MISFIT_WEIGHT, _CLEAR_MISFIT = 0.15, 4.0
_LEAST_DEVIATION = 0.02
# Each unit of the markers' log fold beyond the least counts as so many deviations.
_LEAST_FOLD, _MARKER_WEIGHT = 1.0, 2.5


class DevianceTrend(NamedTuple):
    """The log of a cell's deviance as a line in the log of its information, which measures its depth."""

    slope: float
    intercept: float
    deviation: float

    @classmethod
    def fit(cls, last: Sweep, active: np.ndarray) -> DevianceTrend:
        cells = spread_evenly(np.flatnonzero(active), 10 * CALIBRATION_CELLS)
        x, y = _log(last.cell_information[cells]), _log(last.cell_losses[cells])
        slope = slope_of(y, x)
        return cls(slope, np.mean(y - slope * x), max(np.std(y - slope * x), _LEAST_DEVIATION))

    def misfit(self, last: Sweep, loss_share: float = 1.0, information_share: float = 1.0) -> np.ndarray:
        """In deviations above the line. The shares are those of the genes at hand."""
        expected = self.intercept + self.slope * _log(last.cell_information / information_share)
        return ((_log(last.cell_losses / loss_share) - expected) / self.deviation).astype(np.float32)


def typical_losses(information: np.ndarray) -> np.ndarray:
    """About a gene's expected deviance in one cell, from its mean Fisher weight."""
    return information**0.75 / (0.25 + information**0.75)


class Cells(NamedTuple):
    coordinates: np.ndarray
    scores: np.ndarray
    misfit: np.ndarray

    def of_rows(self, rows: np.ndarray) -> Cells:
        return Cells(*(values[rows] for values in self))


def novelty(
    reference: Cells, query: Cells, problem: Problem, stored: State, usual_folds: np.ndarray, usual: Cells | None = None
) -> np.ndarray:
    """The share of the reference's cells, or of the `usual` ones, that are explained better than each of the query."""
    active, runtime = np.flatnonzero(reference.scores.any(axis=1)), problem.source.runtime
    usual, landmarks = (
        usual or reference.of_rows(spread_evenly(active, CALIBRATION_CELLS)),
        _landmarks(reference, active),
    )

    def gaps(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """To the neighbours in the embedding, and to their mean in the scores; and that mean."""
        near = nearest_cells(landmarks.coordinates, cells.coordinates, _N_NEIGHBOURS, runtime, others=True)
        centres = np.zeros(cells.scores.shape, np.float32)
        for column in near.cells.T:
            centres += landmarks.scores[column] / near.cells.shape[1]
        return _log(np.array([near.distances.mean(axis=1), np.linalg.norm(cells.scores - centres, axis=1)])), centres

    (usual_gaps, _), (query_gaps, centres) = gaps(usual), gaps(query)

    def oddness(own_gaps: np.ndarray, misfit: np.ndarray, folds: np.ndarray | float) -> np.ndarray:
        place = np.mean([standardized(*pair) for pair in zip(own_gaps, usual_gaps, strict=True)], axis=0)
        residuals = _MISFIT_WEIGHT * misfit + np.maximum(misfit - _CLEAR_MISFIT, 0)
        return place + residuals + _MARKER_WEIGHT * np.maximum(folds - _LEAST_FOLD, 0)

    folds = marker_folds(problem, stored, query.scores, centres[:, : stored.layout.rank]) if usual_folds.any() else 0.0
    usual_folds = np.resize(np.random.default_rng(0).permutation(usual_folds), len(usual.misfit))
    return percentiles(oddness(query_gaps, query.misfit, folds), oddness(usual_gaps, usual.misfit, usual_folds))


def _landmarks(reference: Cells, active: np.ndarray) -> Cells:
    """Of a large reference a sample, in which remote cells are favoured so that rare types keep some."""
    if len(active) > _MOST_REFERENCE_CELLS:
        remoteness = leverage(reference.scores)[active]
        lots = np.random.default_rng(0).exponential(size=len(active)) / (remoteness + remoteness.mean())
        active = np.sort(active[np.argpartition(lots, _MOST_REFERENCE_CELLS)[:_MOST_REFERENCE_CELLS]])
    return reference.of_rows(active)


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 1e-12), dtype=float)
