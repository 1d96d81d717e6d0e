"""Moment estimates of the dispersion, corrected for what the fit has absorbed."""

from __future__ import annotations

import numpy as np

from scfactor._engine import Block, Partial, Rows
from scfactor._models.gmf.kernels.dense import DenseTile, GeneSide, dense_tiles
from scfactor._models.gmf.model.problem import Problem, State

ALPHA_RANGE = (1e-4, 1e2)
# A gene's scale is shrunk towards the common one as if by this many cells.
_PRIOR_CELLS = 10.0


def tile_moments(tile: DenseTile, side: GeneSide, mass: np.ndarray) -> np.ndarray:
    """By gene: the entries' count and their Fisher weight, then what the family's estimate needs.

    That is Σ (y − μ)² / V(μ) for a scale, and Σ ω (y − μ)², Σ ω μ and Σ ω μ² with ω = (1 + αμ)⁻² for the
    negative binomial.
    """
    mean = side.likelihood.mean(tile.eta)
    count = np.full(mean.shape[1], mass.sum()) if tile.prior is None else mass @ (tile.prior > 0)
    prior = np.float32(1) if tile.prior is None else tile.prior
    if side.likelihood.family.dispersion == "shape":
        damping = 1 / (1 + side.dispersion * mean)
        error, damped = (tile.y - mean) * damping, mean * damping
        terms = [error * error, damped * damping, damped * damped]
    else:
        mean = mean.astype(float)
        terms = [(tile.y - mean) ** 2 / np.maximum(side.likelihood.family.variance(mean, np.ones(1)), 1e-300)]
    return np.array(
        [count, mass @ tile.weight, *(mass @ (term if tile.prior is None else term * prior) for term in terms)]
    )


def _moments_block(block: Block, rows: Rows, side: GeneSide) -> Partial:
    mass = rows["importance"] * (rows["weight"] > 0)
    parts = [tile_moments(tile, side, mass[tile.rows]) for tile in dense_tiles(block, rows, side)]
    return Partial({"moments": np.sum(parts, axis=0, dtype=float)})


def estimate_dispersion(problem: Problem, state: State, per_gene: bool) -> tuple[np.ndarray, np.ndarray]:
    """One pass. For the negative binomial it is one step of a fixed-point iteration."""
    found = problem.source.map_reduce(
        _moments_block, GeneSide.of(problem, state), {**problem.rows, "cells": state.cells}
    )
    return from_moments(problem, state, found["moments"], per_gene)


def from_moments(problem: Problem, state: State, moments: np.ndarray, per_gene: bool) -> tuple[np.ndarray, np.ndarray]:
    """The dispersion, and about what each gene's mean Fisher weight is under it."""
    # Sums are brought back to the number of cells that were seen, which sets their precision.
    n_seen = np.count_nonzero(problem.mass)
    count, weight, squares, *rest = moments * (n_seen / problem.mass.sum())
    unabsorbed = np.maximum(1 - absorbed_share(problem, state, weight / n_seen, count), 0.05)
    is_shape = problem.likelihood.family.dispersion == "shape"
    if is_shape:
        excess, information = squares / unabsorbed - rest[0], rest[1]
        common = float(np.clip(excess.sum() / max(information.sum(), 1e-300), *ALPHA_RANGE))
        # A prior worth a standard deviation of about 1 in log α.
        prior = 2 / max(common, 0.02) ** 2
        own = np.clip((excess + prior * common) / (information + prior), *ALPHA_RANGE)
    else:
        freedom = count * unabsorbed
        common = max(squares.sum() / max(freedom.sum(), 1e-300), state.least_scale)
        own = (squares + _PRIOR_CELLS * common) / (freedom + _PRIOR_CELLS)
    new = own if per_gene else np.full(problem.n_genes, common)
    if is_shape:
        typical_mean = rest[1] / np.maximum(rest[0], 1e-300)
        change = (1 + state.dispersion * typical_mean) / (1 + new * typical_mean)
    else:
        change = state.dispersion / new
    return new, change * weight / n_seen


def absorbed_share(problem: Problem, state: State, weights: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The mean leverage of each gene's entries: the share of their noise that the parameters have fitted."""
    layout = state.layout
    basis = state.genes[:, layout.cell_free]
    hessian = (basis.T * weights) @ basis + np.diag(state.cell_ridge(problem))
    by_cells = weights * np.sum(basis @ np.linalg.pinv(hessian, hermitian=True) * basis, axis=1)
    information = weights[:, None] * (problem.mass @ np.square(state.scores))
    loadings = information / np.maximum(information + state.gene_ridge(problem)[:, layout.latent], 1e-300)
    n_batches = len(np.unique(problem.rows["batch"]))
    by_gene = (layout.n_cell_terms + n_batches - 1 + loadings.sum(axis=1)) / np.maximum(count, 1)
    return 1 - (1 - np.minimum(by_cells, 1)) * (1 - np.minimum(by_gene, 1))
