"""How odd a new cell's place is: far from the reference's cells, and among other odd ones."""

import numpy as np

from scfactor._engine import Runtime
from scfactor._models.neighbours import Index, nearest_cells
from scfactor._models.novelty import (
    CALIBRATION_CELLS,
    batch_quantiles,
    beyond_protocol,
    percentiles,
    protocol_leeway,
    spread_evenly,
    standardized,
)

N_NEIGHBOURS, MOST_LANDMARKS = 10, 16_384
# An e-fold by which a cell is nearer to others of the query than to the reference counts as so many deviations.
_CROWDING_WEIGHT = 10.0
# Up to this many deviations, the distance to the cells of a linear fit says nothing.
_CLEAR_PLACE = 1.5


def safe_log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, 1e-12), dtype=float)


def draw_landmarks(remoteness: np.ndarray) -> np.ndarray:
    """Of a large reference a sample, in which remote cells are favoured so that rare types keep some."""
    if len(remoteness) <= MOST_LANDMARKS:
        return np.arange(len(remoteness))
    lots = np.random.default_rng(0).exponential(size=len(remoteness)) / (remoteness + remoteness.mean() + 1e-30)
    return np.sort(np.argpartition(lots, MOST_LANDMARKS)[:MOST_LANDMARKS])


def crowding(
    points: np.ndarray, gaps: np.ndarray, oddness: np.ndarray, batch: np.ndarray, runtime: Runtime
) -> np.ndarray | float:
    """Stray cells are common. Odd cells that are nearer to each other than to the reference, by its `gaps`, are not."""
    some = spread_evenly(np.flatnonzero(points.any(axis=1)), MOST_LANDMARKS)
    if len(some) <= N_NEIGHBOURS:
        return 0.0
    peers = nearest_cells(points[some], points, N_NEIGHBOURS, runtime, others=True)
    excess = peers.means((gaps - safe_log(peers.distances.mean(axis=1)))[some])
    # The query's size draws all its cells together, and a type that is merely commoner in it is not odd.
    excess -= batch_quantiles(excess, batch, 0.5)
    return _CROWDING_WEIGHT * np.clip(excess, 0, 1) * np.clip(peers.means(oddness[some]), 0, 1)


def linear_novelty(
    points: np.ndarray,
    misfit: np.ndarray,
    batch: np.ndarray,
    is_new: np.ndarray,
    reference: np.ndarray,
    usual: np.ndarray,
    runtime: Runtime,
) -> np.ndarray:
    """From the cells' places and their `misfit`, which like the `usual` one of the `reference` is in deviations.

    Noise makes up most of a residual, so an unseen type often shows only in its place.
    """
    reference = reference[reference.any(axis=1)]
    index = Index(reference[draw_landmarks(np.square(reference - reference.mean(axis=0)).sum(axis=1))], runtime)
    gaps, usual_gaps = (
        index.nearest(cells, N_NEIGHBOURS, others=True).distances.mean(axis=1)
        for cells in (points, spread_evenly(reference, CALIBRATION_CELLS))
    )
    # Cells that use a single program coincide, so a plain log would have no bound.
    logs, usual_logs = (safe_log(own + usual_gaps.mean()) for own in (gaps, usual_gaps))
    place, usual_place = standardized(logs, usual_logs), standardized(usual_logs, usual_logs)
    leeway = protocol_leeway(points, reference, batch)
    # A new batch was centred on its own cells, so a make-up of its own moves all of them.
    place = beyond_protocol(place, usual_place, batch, np.where(is_new, np.inf, leeway))
    excess, usual_excess = (np.maximum(own - _CLEAR_PLACE, 0) for own in (place, usual_place))
    found = beyond_protocol(misfit, usual, batch, leeway) + excess
    # The stored misfits are sorted, so they are paired with the places at random.
    expected = usual + np.resize(np.random.default_rng(0).permutation(usual_excess), len(usual))
    return percentiles(found + crowding(points, safe_log(gaps), excess, batch, runtime), expected)
