"""Scores of new cells under fixed loadings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scfactor._engine.summary import Summary
from scfactor._models.design import group_means, group_sums
from scfactor._models.gmf.embedding.alignment import first_guess, has_variety, relative_abundance, split_effects
from scfactor._models.gmf.embedding.pipeline import apply_embedding, batch_centres
from scfactor._models.gmf.fitting.gene_step import batch_move
from scfactor._models.gmf.kernels.anchors import Placement
from scfactor._models.gmf.kernels.cell_plan import FROZEN, ONE_STEP, PRECISE, ROUGH
from scfactor._models.gmf.kernels.heavy import skipping_zeros
from scfactor._models.gmf.kernels.sweep import Sweep, sweep
from scfactor._models.gmf.model.gauge import Gauge, cheapest_shifts
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import draw_from_every_batch
from scfactor._models.gmf.result import Frame
from scfactor._models.novelty import CALIBRATION_CELLS, spread_evenly

_MAX_ROUNDS = 30
_CELLS_FOR_EFFECTS = 16384
# A new batch's effects have a prior of mean 0 that is worth this many typical counts, or this many cells.
_PRIOR_COUNTS, _PRIOR_CELLS = 2.0, 5.0
# A score test averages 1 by chance, and more where the reference itself is small.
_NULL_SCORE_TEST = 3.0
# The squared shift that a new batch is expected to have along the loadings, over its effect off them.
_SHIFT_PRIOR = 0.25


class Projected(NamedTuple):
    state: State
    coordinates: np.ndarray | None
    """The embedding, if the fit has one."""
    last: Sweep
    aligned: np.ndarray
    """By batch: whether a new one was laid on the reference's populations."""
    shared: Callable[[], float]
    """Where all cells are of one known batch: the share of their deviance that gene effects would remove."""


def project(
    problem: Problem,
    summary: Summary,
    totals: np.ndarray,
    present: np.ndarray | None,
    stored: State,
    x: np.ndarray,
    frame: Frame,
    gene_means: np.ndarray,
    seed: int,
) -> Projected:
    """`stored` has the fit's parameters for the query's genes and no cells, and `x` the query's columns of X.
    `totals` is cells × the query's modalities, and `present` cells × the fit's.
    Batches beyond those in `stored` are unseen.
    """
    layout, rng, n_known = stored.layout, np.random.default_rng(seed), len(stored.batch_effects)
    n_new = problem.n_batches - n_known
    # A new batch starts as the reference's average one: no gene effects, and scores centred on 0.
    typical = frame.gauge.shift.mean(axis=0) * (np.arange(layout.width) < layout.n_cell_terms)
    gauge = frame.gauge._replace(shift=np.vstack([frame.gauge.shift, np.tile(typical, (n_new, 1))]))
    state = _in_solver_form(problem, totals, stored, x, gauge)
    if frame.anchors is not None:
        problem, state.anchors = skipping_zeros(problem, summary, layout), frame.anchors
    limits = np.zeros(problem.n_batches)
    progress = problem.source.runtime.progress
    if n_new and layout.gene_intercept:
        progress.plan("new batches", cells=problem.n_cells + 10 * min(problem.n_cells, _CELLS_FOR_EFFECTS))
        abundance = relative_abundance(problem, summary.batch_sums, gene_means)
        shifts, limits = _fit_new_batches(problem, state, n_known, frame, abundance, rng)
        gauge.shift[n_known:, layout.latent] += shifts
    progress.plan("scoring", cells=problem.n_cells)
    last = sweep(
        problem,
        state,
        PRECISE._replace(exact=True, placement=_placement(problem, state)),
        gene_sums=False,
        batch_sums=False,
    )
    cells = spread_evenly(np.flatnonzero(problem.mass), CALIBRATION_CELLS)
    shared = partial(_shared_residual, problem, cells, replace(state, cells=state.cells[cells]))
    information = last.cell_information
    if frame.completion is not None and present is not None:
        offsets = -gauge.shift[:, layout.latent]
        changed = frame.completion.complete(problem, state, present, information, offsets, fitted=False)
        if frame.embedding is not None:
            information = np.where(changed, np.float32(frame.embedding.shrinkage.typical_information), information)
    gauge.apply(problem, state)
    scores = np.ascontiguousarray(state.scores)
    coordinates = None
    if frame.embedding is not None:
        shrinkage = frame.embedding.shrinkage._replace(centres=batch_centres(gauge, layout.latent))
        embedding = frame.embedding._replace(shrinkage=shrinkage)
        coordinates = apply_embedding(embedding, problem, scores, information, limits, rng)
    return Projected(state, coordinates, last, limits > 0, shared)


def _shared_residual(problem: Problem, cells: np.ndarray, state: State) -> float:
    """By the score test of each gene's effect, on some `cells`, which are those of `state`."""
    if not len(cells):
        return 0.0
    sample = replace(problem.subset(cells), sparsity=None)
    found = sweep(sample, state, FROZEN, gene_sums=False)
    # The 1 keeps a single count of a nearly silent gene from passing for an effect.
    tests = found.genes.batch_scores**2 / (found.genes.batch_weights + problem.likelihood.unitless + 1e-30)
    return float(tests.sum() - _NULL_SCORE_TEST * problem.n_genes) / max(2 * found.loss, 1e-30)


def _placement(problem: Problem, state: State) -> Placement | None:
    return None if state.anchors is None else Placement.of(problem, state)


def _in_solver_form(problem: Problem, totals: np.ndarray, stored: State, x: np.ndarray, gauge: Gauge) -> State:
    layout, back, batch = stored.layout, gauge.inverse(), problem.rows["batch"]
    effects = np.pad(stored.batch_effects, ((0, problem.n_batches - len(stored.batch_effects)), (0, 0)))
    # Without the recentring of `on_genes`, new batches stay at the pooled intercepts.
    effects, genes = effects + back.shift @ stored.genes.T, stored.genes @ back.backward
    cells = np.zeros((problem.n_cells, layout.width), np.float32)
    cells[:, layout.x] = (x - back.shift[batch, layout.x]) @ back.forward[layout.x, layout.x]
    for part, own_totals in zip(problem.modalities(layout), totals.T, strict=True):
        if part.intercept is not None and part.likelihood.link_name == "log":
            eta = (effects + (genes[:, 0] if layout.gene_intercept else 0))[:, part.columns]
            depth = np.log(np.maximum(own_totals / np.exp(np.minimum(eta, 60)).sum(axis=1)[batch], 1e-12))
            cells[:, layout.z.start + part.intercept] = (depth - problem.rows["offset"]) * (
                not problem.parts or own_totals > 0
            )
    return replace(stored, cells=cells, genes=genes, batch_effects=effects)


def _fit_new_batches(
    problem: Problem, state: State, n_known: int, frame: Frame, abundance: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate their gene effects, in `state`. It returns shifts of their scores, and limits for their offsets.

    The scores are moved only in directions in which the cells hardly vary. Laying them on the reference's populations
    would mislabel more cells than it mends, since a query's make-up can be anything.
    """
    layout, is_new = state.layout, problem.rows["batch"] >= n_known
    only_new = replace(problem, rows={**problem.rows, "weight": problem.rows["weight"] * is_new})
    cells = draw_from_every_batch(only_new, min(_CELLS_FOR_EFFECTS, 2**24 // problem.n_genes), 200, rng)
    if not len(cells):
        return np.zeros((problem.n_batches - n_known, layout.rank)), np.zeros(problem.n_batches)
    sample, own = problem.subset(cells), replace(state, cells=state.cells[cells])
    batch, origin = sample.rows["batch"], state.batch_effects.copy()
    sizes = np.bincount(batch, minlength=problem.n_batches)[:, None]
    ridge = _PRIOR_COUNTS if problem.likelihood.unitless else _PRIOR_CELLS * float(state.curvature.mean())
    for index in range(_MAX_ROUNDS):
        found = sweep(
            sample, own, ONE_STEP if index else ROUGH._replace(placement=_placement(problem, state)), gene_sums=False
        )
        step, promised = batch_move(
            problem, state.batch_effects - origin, found.genes.batch_scores, found.genes.batch_weights, ridge
        )
        state.batch_effects[n_known:] += step[n_known:]
        sums = group_sums(own.cells[:, layout.cell_free], batch, problem.n_batches)
        trade = cheapest_shifts(problem, state, sizes[:, 0], sums, state.batch_effects - origin, ridge)[n_known:]
        own.cells[:, layout.cell_free] -= trade[batch - n_known].astype(np.float32)
        state.batch_effects[n_known:] += trade @ state.genes[:, layout.cell_free].T
        if promised <= 1e-4 * found.loss:
            break
    if frame.metric is None or frame.covariance is None:
        return group_means(own.scores, batch, problem.n_batches)[n_known:], np.zeros(problem.n_batches)
    relative = replace(own, batch_effects=state.batch_effects - origin, curvature=state.curvature)
    effects = split_effects(sample, relative, frame.metric, abundance, pooled=False)
    points = (own.scores + effects.along[batch]) @ frame.metric
    technical = effects.technical * has_variety(points, batch, problem.n_batches, frame.covariance)
    moves = first_guess(points, batch, np.zeros(layout.rank), _SHIFT_PRIOR * technical)
    return (moves @ np.linalg.inv(frame.metric) - effects.along)[n_known:], technical / np.trace(frame.covariance)
