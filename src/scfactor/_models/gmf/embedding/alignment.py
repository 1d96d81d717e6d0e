"""Where each batch's scores lie.

A batch's gene effects have two parts. The likelihood cannot tell the part along the loadings from a change of the
batch's scores, so it may be technical or a difference in cell types. No cell's scores can produce the rest, which
therefore shows how large the technical effects are.

The paper centres every batch, which pulls a cell type apart when batches differ in make-up. Here a batch starts where
its counts put it. If it spans enough of the cells' variety to show which populations it shares with the others, it is
shifted so that those overlap, and its gene effects take up the difference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from scfactor._models.design import group_means
from scfactor._models.gmf.embedding.mixture import COARSE_TO_FINE, FEW_CELLS, SAMPLE_CELLS, Mixture
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import draw_from_every_batch

_LEAST_CELLS_A_BATCH = 40
# A batch must span this share of the variety of all cells. Whole samples have over 0.5, and sorted ones about 0.15.
_LEAST_VARIETY = 0.3
# Any other batch needs a squared technical effect of this many times both its variance and its squared shift.
# The next population must be so much farther than the nearest, too.
_MARGIN = 2.0
# A technical shift along the loadings has typically this multiple of the squared effect off them.
_TYPICAL_SHIFT = 2.0
# Of the alternation between the gene effects that all batches share and their own.
_POOLING_ROUNDS = 6
# Relative to a typical cell's information. It matters for a component whose genes a batch does not have.
_RIDGE = 1e-3


class SplitEffects(NamedTuple):
    along: np.ndarray
    """Batches × rank: with this added to its scores, a batch lies where its counts put it."""
    technical: np.ndarray
    """By batch: the squared size of the rest, less its noise, in standard errors of one cell."""


def relative_abundance(problem: Problem, batch_sums: np.ndarray, gene_means: np.ndarray) -> np.ndarray:
    """Batches × genes: each gene's share of a batch's counts, over its share of `gene_means`."""
    abundance = np.ones(batch_sums.shape)
    for own, likelihood in problem.likelihood.ranges:
        if likelihood.is_log_counts:
            expected = np.outer(batch_sums[:, own].sum(axis=1), gene_means[own] / max(gene_means[own].sum(), 1e-300))
            abundance[:, own] = (batch_sums[:, own] + 1) / (expected + 1)
    return abundance if problem.measured is None else abundance * problem.measured


def split_effects(
    problem: Problem, state: State, metric: np.ndarray, abundance: np.ndarray, *, pooled: bool
) -> SplitEffects:
    """A weighted regression of `state.batch_effects` on the loadings. If `pooled`, less what the batches share."""
    sizes = np.bincount(problem.rows["batch"], problem.mass, problem.n_batches)[:, None]
    # A gene that a batch does not express can have any low effect there, so it must count for little.
    weights = 2 * state.curvature * abundance / (1 + abundance)
    basis = state.loadings @ np.linalg.inv(metric).T
    terms = state.genes[:, state.layout.intercepts]
    basis = np.hstack([basis, terms / np.sqrt(np.maximum(state.curvature @ terms**2, 1e-300))])
    grams = np.array(list(problem.source.runtime.map(lambda own: (basis.T * own) @ basis, weights)))
    inverses = np.linalg.inv(grams + _RIDGE * np.eye(basis.shape[1]))
    shares = sizes * weights / np.maximum((sizes * weights).sum(axis=0), 1e-300) * pooled
    common, rest = np.zeros(problem.n_genes), state.batch_effects.copy()
    own_pulls = (weights * rest) @ basis
    for _ in range(_POOLING_ROUNDS if pooled else 1):
        common += np.einsum("bj,bj->j", shares, rest)
        along = np.einsum("bkl,bl->bk", inverses, own_pulls - weights @ (common[:, None] * basis))
        np.matmul(-along, basis.T, out=rest)
        rest += state.batch_effects
        rest -= common
    technical = np.zeros(len(sizes))
    for b, size in enumerate(sizes):
        information = size * state.curvature * abundance[b]
        noise = information / np.maximum(information + problem.likelihood.unitless, 1e-100) ** 2 * (1 - shares[b])
        technical[b] = max(weights[b] @ (rest[b] ** 2 - noise), 0)
    return SplitEffects(along[:, : len(metric)] @ np.linalg.inv(metric), technical)


class Alignment(NamedTuple):
    shifts: np.ndarray
    """What to subtract from each batch's scores."""
    aligned: np.ndarray
    """By batch. The others stay where their counts put them."""
    distances: np.ndarray
    """How far each batch was moved from there, over the spread of all cells."""
    technical: np.ndarray
    """Each batch's squared effect off the loadings, over the variance of all cells."""
    covariance: np.ndarray
    """Of the shifted scores times the metric."""


def align(
    problem: Problem, state: State, metric: np.ndarray, effects: SplitEffects, forced: bool, rng: np.random.Generator
) -> Alignment:
    """`forced` aligns every batch, whatever the evidence."""
    cells = draw_from_every_batch(problem, SAMPLE_CELLS, _LEAST_CELLS_A_BATCH, rng)
    batch = problem.rows["batch"][cells]
    points = (state.scores[cells] + effects.along[batch]) @ metric
    typical = first_guess(points, batch, points.mean(axis=0), _TYPICAL_SHIFT * effects.technical)
    aligned = forced | has_variety(points, batch, problem.n_batches, _covariance(points - typical[batch]))
    moves, own = np.zeros((problem.n_batches, len(metric))), aligned[batch]
    if aligned.sum() > 1:
        moves = typical * aligned[:, None]
        for n_clusters in COARSE_TO_FINE[:2]:
            clusters = Mixture.around(points[own] - moves[batch[own]], n_clusters, rng)
            moves = clusters.fit_shifts(points[own], batch[own], moves, fixed=False)
    if own.any() and not own.all():
        anchors = Mixture.around(points[own] - moves[batch[own]], COARSE_TO_FINE[0], rng)
        near_moves, is_technical = _small_shifts(anchors, points[~own], batch[~own], effects.technical)
        moves, aligned = moves + near_moves, aligned | is_technical
    covariance = _covariance(points - moves[batch])
    variance, shifts = max(np.trace(covariance), 1e-300), moves @ np.linalg.inv(metric) - effects.along
    distances = np.sqrt(np.square(moves).sum(axis=1) / variance)
    return Alignment(shifts, aligned, distances, effects.technical / variance, covariance)


def _small_shifts(
    anchors: Mixture, points: np.ndarray, batch: np.ndarray, technical: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For batches without variety: shifts to the nearest population, where their technical effects dwarf those."""
    n_batches, sizes = len(technical), np.bincount(batch, minlength=len(technical))
    moves = anchors.fit_shifts(points, batch, np.zeros((n_batches, points.shape[1])), fixed=True)
    means, lengths = group_means(points, batch, n_batches), np.square(moves).sum(axis=1)
    doubts = np.maximum(group_means(np.square(points - means[batch]), batch, n_batches).sum(axis=1), lengths)
    is_other = cdist(means - moves, anchors.centres, "sqeuclidean") > _MARGIN * doubts[:, None]
    to_others = np.where(is_other, cdist(means, anchors.centres, "sqeuclidean"), np.inf).min(axis=1)
    supported = (technical > _MARGIN * doubts) & (to_others > _MARGIN * lengths) & (sizes >= FEW_CELLS)
    return moves * supported[:, None], supported


def _covariance(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(points.T, bias=True))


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
