"""Genes that a group of new cells has far more of than the reference's cells at its place.

The markers of an unseen type have no loadings, and a new batch's effects absorb them, so neither the scores nor the
deviance show them.
"""

import numpy as np
from scipy.special import softmax

from scfactor._engine.summary import summarize
from scfactor._models.clusters import cluster_means, k_means, nearest
from scfactor._models.design import group_means
from scfactor._models.gmf.fitting.stages import Stage
from scfactor._models.gmf.model.problem import Layout, Problem, State
from scfactor._models.novelty import CALIBRATION_CELLS, spread_evenly

_GROUP_SIZE, _MOST_GROUPS, _MOST_ENTRIES, _N_MARKERS = 15, 256, 2**23, 3


def marker_folds(problem: Problem, state: State, scores: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """One pass. By cell: the log fold by which its group's top genes exceed what the `expected` scores give them.

    What the median group has in excess too is taken for the batch's effect. It is 0 where it cannot be told.
    """
    n_groups = min(problem.n_cells // _GROUP_SIZE, _MOST_GROUPS, _MOST_ENTRIES // problem.n_genes)
    plain = state.layout == Layout(1, state.layout.rank, 1, True, 1) and not problem.has_offset_layer
    if n_groups < 3 or not plain or problem.weighted or not problem.likelihood.is_log_counts:
        return np.zeros(problem.n_cells)
    some = scores[spread_evenly(np.arange(len(scores)), _GROUP_SIZE * _MOST_GROUPS)]
    centres = cluster_means(some, k_means(some, n_groups, np.random.default_rng(0)))
    parts = problem.source.runtime.map_ranges(lambda rows: nearest(scores[rows], centres), len(scores), 4096)
    groups = np.unique(np.concatenate(parts), return_inverse=True)[1].astype(np.int32)
    sizes = np.bincount(groups)[:, None]
    means = summarize(problem.source, groups, len(sizes)).batch_sums / sizes
    shares = softmax(group_means(expected, groups, len(sizes)) @ state.loadings.T + state.genes[:, 0], axis=1)
    # A count more for each cell, and more in a small group, keeps rarely seen genes from counting.
    floor = 1 + _GROUP_SIZE / sizes
    folds = np.log((means + floor) / (shares * means.sum(axis=1, keepdims=True) + floor))
    folds -= np.maximum(np.median(folds, axis=0), 0)
    return np.partition(folds, -min(_N_MARKERS, problem.n_genes), axis=1)[:, -_N_MARKERS:].mean(axis=1)[groups]


def usual_marker_folds(sample: Stage, state: State) -> np.ndarray:
    """Those of some of the fitted cells, ascending."""
    problem = sample.problem
    size = min(CALIBRATION_CELLS, max(_MOST_ENTRIES // problem.n_genes, 20 * _GROUP_SIZE))
    cells = spread_evenly(np.flatnonzero(problem.mass), size)
    scores = state.scores[sample.cells][cells]
    return np.sort(marker_folds(problem.subset(cells), state, scores, scores)).astype(np.float32)
