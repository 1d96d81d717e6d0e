"""Where each batch's scores lie.

The paper centres every batch, which pulls a cell type apart when batches differ in make-up. Here a batch starts where
its counts put it. If it spans enough of the cells' variety to show which populations it shares with the others, it is
shifted so that those overlap, and its gene effects take up the difference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from scfactor._models.design import group_means
from scfactor._models.gmf.embedding.batch_effects import SplitEffects
from scfactor._models.gmf.embedding.mixture import Mixture
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import draw_from_every_batch

_CELLS, _LEAST_CELLS_A_BATCH = 3000, 40
# A batch must span this share of the variety of all cells. Whole samples have over 0.5, and sorted ones about 0.15.
_LEAST_VARIETY = 0.3
# Any other batch needs a squared technical effect of this many times both its variance and its squared shift.
# The next population must be so much farther than the nearest, too.
_DWARFING, _LEAST_CELLS_TO_MATCH = 2.0, 20
# A technical shift along the loadings has typically this multiple of the squared effect off them, and at most that.
_TYPICAL_SHIFT, _LARGEST_SHIFT = 2.0, 10.0
# Clusters and their softness. Tight clusters would each settle on one batch and see no shift, so broad ones go first.
_SCHEDULE, _N_ROUNDS = ((10, 0.3), (20, 0.2), (20, 0.1)), 3


class Alignment(NamedTuple):
    shifts: np.ndarray
    """What to subtract from each batch's scores."""
    aligned: np.ndarray
    """By batch. The others stay where their counts put them."""
    distances: np.ndarray
    """How far each batch was moved from there, over the spread of all cells."""
    technical: np.ndarray
    """Each batch's squared effect off the loadings, over the variance of all cells."""
    populations: Mixture
    """Those that the batches share, in the shifted and centred scores times the metric."""


def align(
    problem: Problem, state: State, metric: np.ndarray, effects: SplitEffects, forced: bool, rng: np.random.Generator
) -> Alignment:
    """`forced` aligns every batch, whatever the evidence."""
    cells = draw_from_every_batch(problem, _CELLS, _LEAST_CELLS_A_BATCH, rng)
    batch = problem.rows["batch"][cells]
    points = (state.scores[cells] + effects.along[batch]) @ metric
    typical = first_guess(points, batch, points.mean(axis=0), _TYPICAL_SHIFT * effects.technical)
    covariance = np.atleast_2d(np.cov((points - typical[batch]).T, bias=True))
    aligned = forced | has_variety(points, batch, problem.n_batches, covariance)
    moves, own = np.zeros((problem.n_batches, len(metric))), aligned[batch]
    if aligned.sum() > 1:
        largest = _LARGEST_SHIFT * effects.technical * aligned
        moves = first_guess(points[own], batch[own], points[own].mean(axis=0), largest)
        for n_clusters, softness in _SCHEDULE:
            clusters = Mixture.around(points[own] - moves[batch[own]], n_clusters, softness, rng)
            moves = clusters.fit_shifts(points[own], batch[own], moves, _N_ROUNDS, move_centres=True)
    if own.any() and not own.all():
        anchors = Mixture.around(points[own] - moves[batch[own]], *_SCHEDULE[0], rng)
        near_moves, is_technical = _small_shifts(anchors, points[~own], batch[~own], effects.technical)
        moves, aligned = moves + near_moves, aligned | is_technical
    shifts, points = moves @ np.linalg.inv(metric) - effects.along, points - moves[batch]
    variance, sizes = max(points.var(axis=0).sum(), 1e-300), np.bincount(problem.rows["batch"], problem.mass)
    centre = (problem.mass.astype(np.float32) @ state.scores - sizes @ shifts) / sizes.sum()
    return Alignment(
        shifts,
        aligned,
        np.sqrt(np.square(moves).sum(axis=1) / variance),
        effects.technical / variance,
        Mixture.around(points - centre @ metric, *_SCHEDULE[-1], rng),
    )


def _small_shifts(
    anchors: Mixture, points: np.ndarray, batch: np.ndarray, technical: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For batches without variety: shifts to the nearest population, where their technical effects dwarf those."""
    n_batches, sizes = len(technical), np.bincount(batch, minlength=len(technical))
    moves = anchors.fit_shifts(points, batch, np.zeros((n_batches, points.shape[1])), _N_ROUNDS, move_centres=False)
    means, lengths = group_means(points, batch, n_batches), np.square(moves).sum(axis=1)
    doubts = np.maximum(group_means(np.square(points - means[batch]), batch, n_batches).sum(axis=1), lengths)
    is_other = cdist(means - moves, anchors.centres, "sqeuclidean") > _DWARFING * doubts[:, None]
    to_others = np.where(is_other, cdist(means, anchors.centres, "sqeuclidean"), np.inf).min(axis=1)
    supported = (technical > _DWARFING * doubts) & (to_others > _DWARFING * lengths) & (sizes >= _LEAST_CELLS_TO_MATCH)
    return moves * supported[:, None], supported


def covariance_of(populations: Mixture) -> np.ndarray:
    """About that of the cells that they were found in."""
    centres, spread = populations.centres, populations.temperature / _SCHEDULE[-1][1]
    return np.cov(centres.T, bias=True) + spread / centres.shape[1] * np.eye(centres.shape[1])


def has_variety(points: np.ndarray, batch: np.ndarray, n_batches: int, covariance: np.ndarray) -> np.ndarray:
    """Whether each batch varies along the leading axes of `covariance`, which is that of all cells.

    A batch of a single population does not. It would fit on any other, so its fit is no evidence.
    """
    variances, axes = np.linalg.eigh(covariance)
    variances = np.maximum(variances, 1e-100)
    within = (points - group_means(points, batch, n_batches)[batch]) @ axes
    spanned = np.minimum(group_means(within**2, batch, n_batches) / variances, 1)
    # The lesser half of the axes is mostly noise, which every batch has.
    importance = np.maximum(variances - np.median(variances), 1e-6 * variances)
    return spanned @ importance >= _LEAST_VARIETY * importance.sum()


def first_guess(points: np.ndarray, batch: np.ndarray, centre: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each batch's distance from `centre`, but for the directions in which its make-up would explain that better.

    `expected` is the squared length of each batch's technical shift.
    """
    means = group_means(points, batch, len(expected))
    within = points - means[batch]
    variances, axes = np.linalg.eigh(within.T @ within / len(within))
    prior = expected[:, None] / len(axes)
    return ((means - centre) @ axes * prior / np.maximum(prior + np.abs(variances), 1e-100)) @ axes.T
