"""The dispersion: by moments, corrected for what the fit has absorbed, or beside zero inflation by maximum likelihood.

Moments cannot tell the zero-inflated negative binomial's π from its α.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import digamma

from scfactor._engine import Block, Partial, Rows
from scfactor._models.gmf.kernels.dense import GeneSide, dense_tiles
from scfactor._models.gmf.model.problem import Modality, Problem, State, mass_of

_ALPHA_RANGE = (1e-4, 1e2)
# A gene's scale is shrunk towards the common one as if by this many cells.
_PRIOR_CELLS = 10.0
_LEAST_PRIOR_SPREAD = 0.02
# In the α that genes are shrunk towards, none has more say than this many times the prior. Otherwise a few abundant
# genes set it, and it swings from round to round.
_MOST_SAY, _REWEIGHTINGS = 5.0, 8
# Zero inflation gets so many scoring steps in a round.
_N_STEPS, _LARGEST_INFLATION = 3, 0.99
# The longest step of the intercept, of log α and of π.
_REACH = np.array([1.0, 1.0, 0.2])
# Beside factors, log α has a normal prior round that of the typical gene, and π an exponential one.
_ALPHA_PRECISION, _INFLATION_RATE = 1.0, 5.0


def from_moments(
    problem: Problem, state: State, moments: np.ndarray, modes: Sequence[str | None], damping: float
) -> tuple[np.ndarray, np.ndarray]:
    """The dispersion, and about what each gene's mean Fisher weight is under it.

    `modes` says for each modality whether to estimate it: by "gene", in "common", or not.
    The share `damping` of its logarithm stays as it was.
    """
    # Sums are brought back to the number of cells that were seen, which sets their precision.
    n_seen = np.count_nonzero(problem.mass)
    moments = moments * (n_seen / problem.mass.sum())
    dispersion, curvature = state.dispersion.copy(), moments[1] / n_seen
    unabsorbed = np.maximum(1 - _mean_leverage(problem, state, curvature, moments[0]), 0.05)
    for part, mode in zip(problem.modalities(state.layout), modes, strict=True):
        if mode:
            own, is_shape = part.columns, part.likelihood.family.dispersion == "shape"
            sums = moments[2:, own] / part.tempering
            new = _estimate(moments[0, own], sums, unabsorbed[own], is_shape, mode == "gene", state.least_scale)
            new = new * (dispersion[own] / new) ** damping
            typical_mean = sums[2] / np.maximum(sums[1], 1e-300)
            curvature[own] *= (
                (1 + dispersion[own] * typical_mean) / (1 + new * typical_mean) if is_shape else dispersion[own] / new
            )
            dispersion[own] = new
    return dispersion, curvature


def _estimate(
    count: np.ndarray, sums: np.ndarray, unabsorbed: np.ndarray, is_shape: bool, per_gene: bool, least_scale: float
) -> np.ndarray:
    squares, *rest = sums
    if is_shape:
        excess, information = squares / unabsorbed - rest[0], rest[1]
        common = _common_alpha(excess, information, np.ones(len(excess)))
        for _ in range(_REWEIGHTINGS * per_gene):
            common = _common_alpha(
                excess, information, 1 / (1 + information / (_MOST_SAY * _prior_information(common)))
            )
        prior = _prior_information(common)
        own = np.clip((excess + prior * common) / (information + prior), *_ALPHA_RANGE)
    else:
        freedom = count * unabsorbed
        common = max(squares.sum() / max(freedom.sum(), 1e-300), least_scale)
        own = (squares + _PRIOR_CELLS * common) / (freedom + _PRIOR_CELLS)
    return own if per_gene else np.full(len(count), common)


def _common_alpha(excess: np.ndarray, information: np.ndarray, weights: np.ndarray) -> float:
    return float(np.clip(weights @ excess / max(weights @ information, 1e-300), *_ALPHA_RANGE))


def _prior_information(common: float) -> float:
    """Worth a standard deviation of about 1 in log α."""
    return 2 / max(common, _LEAST_PRIOR_SPREAD) ** 2


def _mean_leverage(problem: Problem, state: State, weights: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The mean leverage of each gene's entries: the share of their noise that the parameters have fitted."""
    layout = state.layout
    basis = state.genes[:, layout.cell_free]
    hessian = (basis.T * weights) @ basis + np.diag(state.cell_ridge(problem))
    by_cells = weights * np.sum(basis @ np.linalg.pinv(hessian, hermitian=True) * basis, axis=1)
    information = weights[:, None] * (problem.mass @ np.square(state.scores))
    loadings = information / np.maximum(information + state.gene_ridge(problem)[:, layout.latent], 1e-300)
    # Effects that a sample holds were fitted to all the cells that it stands for.
    sizes, masses = (
        np.bincount(problem.rows["batch"], own, problem.n_batches) for own in (problem.mass > 0, problem.mass)
    )
    n_effects = np.sum(np.where(problem.held, sizes / np.maximum(masses, 1), sizes > 0))
    by_gene = (layout.n_cell_terms + n_effects - 1 + loadings.sum(axis=1)) / np.maximum(count, 1)
    return 1 - (1 - np.minimum(by_cells, 1)) * (1 - np.minimum(by_gene, 1))


def fit_inflation(problem: Problem, state: State, part: Modality, mode: str | None) -> float:
    """A few scoring steps, in `state`, and their largest mean size. The intercepts move too, since π would lower them.

    α is estimated if `mode` is "gene" or "common".
    """
    assert state.inflation is not None
    own, ids, moved = part.columns, np.arange(part.columns.start, part.columns.stop), 0.0
    for _ in range(_N_STEPS):
        shared = (GeneSide.of(problem, state, ids), ids)
        found = problem.source.map_reduce(_score_block, shared, {**problem.rows, "cells": state.cells})
        gradient, information = found["gradient"].T / part.tempering, found["information"].T / part.tempering
        logs, inflation = np.log(state.dispersion[own]), state.inflation[own]
        if state.layout.rank:
            typical = np.average(logs, weights=information[:, 1, 1] + 1e-12)
            gradient[:, 1:] -= np.column_stack(
                [_ALPHA_PRECISION * (logs - typical), np.full(len(ids), _INFLATION_RATE)]
            )
            information[:, 1, 1] += _ALPHA_PRECISION
        # A parameter at its lower bound is held while its gradient points outwards.
        free = np.column_stack([np.ones(len(ids), bool), state.dispersion[own] > _ALPHA_RANGE[0], inflation > 0])
        free = (free | (gradient > 0) | [False, mode == "common", False]) & [
            state.layout.gene_intercept,
            bool(mode),
            True,
        ]
        step = _scoring_step(gradient, information, free, mode == "common")
        step /= np.maximum(np.abs(step / _REACH).max(axis=1, keepdims=True), 1)
        if mode == "common":
            step[:, 1] = np.median(step[:, 1])
        step[:, 2] = np.clip(inflation + step[:, 2], 0, _LARGEST_INFLATION) - inflation
        state.dispersion, state.inflation = state.dispersion.copy(), state.inflation.copy()
        state.genes[own, : int(state.layout.gene_intercept)] += step[:, :1]
        if mode:
            state.dispersion[own] = np.clip(np.exp(logs + step[:, 1]), *_ALPHA_RANGE)
        state.inflation[own] += step[:, 2]
        moved = max(moved, float(np.abs(step[:, [0, 2]]).mean()))
    return moved


def _scoring_step(gradient: np.ndarray, information: np.ndarray, free: np.ndarray, common: bool) -> np.ndarray:
    ridge = np.eye(3) * np.where(free, 1e-6 * information.diagonal(0, 1, 2) + 1e-6, 1)[:, None]
    inverse = np.linalg.inv(information * free[:, None] * free[..., None] + ridge)
    step = np.einsum("jab,jb->ja", inverse, gradient * free)
    if common:
        pooled = np.average(step[:, 1], weights=1 / inverse[:, 1, 1])
        step += inverse[:, 1] / inverse[:, 1, 1:2] * (pooled - step[:, 1:2])
    return step


def _score_block(block: Block, rows: Rows, shared: tuple[GeneSide, np.ndarray]) -> Partial:
    """The sums of the entries' scores, and of their outer products, which estimate the information."""
    side, ids = shared
    mass, size, inflation = mass_of(rows), 1 / side.dispersion.astype(float), side.inflation
    gradient, information = np.zeros((3, len(ids))), np.zeros((3, 3, len(ids)))
    for tile in dense_tiles(block if len(ids) == block.n_cols else block.columns(ids), rows, side):
        mean, seen = np.exp(np.clip(tile.eta, -30, 30), dtype=float), tile.y > 0
        log_share = np.log1p(mean / size)
        plain_zero = np.exp(-np.minimum(size * log_share, 80))
        any_zero = inflation + (1 - inflation) * plain_zero
        counted = np.where(seen, 1, (1 - inflation) * plain_zero / any_zero)
        by_eta = (tile.y - mean) * size / (size + mean)
        by_alpha, sizes = size * log_share + by_eta, np.broadcast_to(size, mean.shape)[seen]
        by_alpha[seen] -= sizes * (digamma(tile.y[seen] + sizes) - digamma(sizes))
        # One zero that the mean rules out would have an unbounded score at π = 0.
        by_inflation = np.where(seen, -1 / (1 - inflation), (1 - plain_zero) / np.maximum(any_zero, 1e-3))
        scores = np.array([counted * by_eta, counted * by_alpha, by_inflation])
        weighted = scores * (mass[tile.rows, None] * (1 if tile.prior is None else tile.prior))
        gradient += weighted.sum(axis=1)
        information += np.einsum("aij,bij->abj", weighted, scores)
    return Partial({"gradient": gradient, "information": information})
