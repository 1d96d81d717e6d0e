"""How poorly a GMF fit explains a new cell: by its place among the reference's cells, its deviance and its markers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._models.gmf.kernels.sweep import Sweep
from scfactor._models.gmf.markers import marker_folds
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import leverage
from scfactor._models.neighbours import Index
from scfactor._models.novelty import (
    CALIBRATION_CELLS,
    beyond_protocol,
    percentiles,
    protocol_leeway,
    slope_of,
    spread_evenly,
    standardized,
)
from scfactor._models.surroundings import N_NEIGHBOURS, crowding, draw_landmarks, safe_log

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
        x, y = safe_log(last.cell_information[cells]), safe_log(last.cell_losses[cells])
        slope = slope_of(y, x)
        return cls(slope, np.mean(y - slope * x), max(np.std(y - slope * x), _LEAST_DEVIATION))

    def misfit(self, last: Sweep, loss_share: float = 1.0, information_share: float = 1.0) -> np.ndarray:
        """In deviations above the line. The shares are those of the genes at hand."""
        expected = self.intercept + self.slope * safe_log(last.cell_information / information_share)
        return ((safe_log(last.cell_losses / loss_share) - expected) / self.deviation).astype(np.float32)


def typical_losses(information: np.ndarray) -> np.ndarray:
    """About a gene's expected deviance in one cell, from its mean Fisher weight."""
    return information**0.75 / (0.25 + information**0.75)


class Cells(NamedTuple):
    coordinates: np.ndarray
    scores: np.ndarray
    misfit: np.ndarray

    def of_rows(self, rows: slice | np.ndarray) -> Cells:
        return Cells(*(values[rows] for values in self))


def novelty(
    reference: Cells,
    query: Cells,
    batch: np.ndarray,
    problem: Problem,
    stored: State,
    usual_folds: np.ndarray,
    usual: Cells | None = None,
) -> np.ndarray:
    """The share of the reference's cells, or of the `usual` ones, that are explained better than each of the query."""
    active, runtime = np.flatnonzero(reference.scores.any(axis=1)), problem.source.runtime
    is_complete = usual is None
    usual = usual or reference.of_rows(spread_evenly(active, CALIBRATION_CELLS))
    landmarks = reference.of_rows(active[draw_landmarks(leverage(reference.scores)[active])])
    index = Index(landmarks.coordinates, runtime)

    def gaps(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """To the neighbours in the embedding, and to their mean in the scores; and that mean."""
        near = index.nearest(cells.coordinates, N_NEIGHBOURS, others=True)
        centres = near.means(landmarks.scores)
        apart = runtime.map_ranges(
            lambda rows: np.linalg.norm(cells.scores[rows] - centres[rows], axis=1), len(centres), CALIBRATION_CELLS
        )
        return safe_log(np.array([near.distances.mean(axis=1), np.concatenate(apart)])), centres

    (usual_gaps, _), (query_gaps, centres) = gaps(usual), gaps(query)

    def oddness(own_gaps: np.ndarray, misfit: np.ndarray, folds: np.ndarray | float) -> np.ndarray:
        place = np.mean([standardized(*pair) for pair in zip(own_gaps, usual_gaps, strict=True)], axis=0)
        residuals = _MISFIT_WEIGHT * misfit + np.maximum(misfit - _CLEAR_MISFIT, 0)
        return place + residuals + _MARKER_WEIGHT * np.maximum(folds - _LEAST_FOLD, 0)

    folds = marker_folds(problem, stored, query.scores, centres[:, : stored.layout.rank]) if usual_folds.any() else 0.0
    del centres
    usual_folds = np.resize(np.random.default_rng(0).permutation(usual_folds), len(usual.misfit))
    leeway = protocol_leeway(query.coordinates, usual.coordinates, batch)
    found = oddness(query_gaps, beyond_protocol(query.misfit, usual.misfit, batch, leeway), folds)
    # Cells that lack a modality may well gather between two types that only it tells apart.
    if is_complete:
        found += crowding(query.coordinates, query_gaps[0], found, batch, runtime)
    expected = oddness(usual_gaps, usual.misfit, usual_folds)
    return percentiles(beyond_protocol(found, expected, batch, leeway), expected)
