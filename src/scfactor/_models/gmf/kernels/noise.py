"""The sums behind the estimates of the dispersion, and the loss of the grand mean."""

from dataclasses import replace

import numpy as np

from scfactor._engine import Block, Rows
from scfactor._engine.jit import kernel, plain, plain_fields
from scfactor._engine.simd import f32, fast_exp
from scfactor._models.gmf.kernels.dense import DenseTile, GeneSide, dense_tiles
from scfactor._models.gmf.model.likelihood import Likelihood


def tile_moments(tile: DenseTile, side: GeneSide, mass: np.ndarray) -> np.ndarray:
    """By gene: the entries' count and their Fisher weight, then what the family's estimate needs.

    That is Σ (y − μ)² / V(μ) for a scale, and Σ ω (y − μ)², Σ ω μ and Σ ω μ² with ω = (1 + αμ)⁻² for the
    negative binomial. A scale's is followed by two rows of zeros.
    """
    parts = []
    for own, likelihood in side.likelihood.ranges:
        y, eta, loss, score, weight = (plane[:, own] for plane in (tile.y, *tile[3:]))
        views = DenseTile(tile.rows, y, None if tile.prior is None else tile.prior[:, own], eta, loss, score, weight)
        parts.append(_moments(views, likelihood, side.dispersion[own], mass))
    return np.hstack(parts)


def _moments(tile: DenseTile, likelihood: Likelihood, dispersion: np.ndarray, mass: np.ndarray) -> np.ndarray:
    mean = likelihood.mean(tile.eta)
    count = np.full(mean.shape[1], mass.sum()) if tile.prior is None else mass @ (tile.prior > 0)
    prior = np.float32(1) if tile.prior is None else tile.prior
    if likelihood.family.dispersion == "shape":
        damping = 1 / (1 + dispersion * mean)
        error, damped = (tile.y - mean) * damping, mean * damping
        terms = [error * error, damped * damping, damped * damped]
    else:
        mean = mean.astype(float)
        terms = [(tile.y - mean) ** 2 / np.maximum(likelihood.variance(mean, np.ones(1)), 1e-300)]
    sums = [count, mass @ tile.weight, *(mass @ (term if tile.prior is None else term * prior) for term in terms)]
    return np.pad(sums, ((0, 5 - len(sums)), (0, 0)))


def block_moments(block: Block, rows: Rows, side: GeneSide) -> np.ndarray:
    mass = rows["importance"] * (rows["weight"] > 0)
    parts = [tile_moments(tile, side, mass[tile.rows]) for tile in dense_tiles(block, rows, side)]
    return np.sum(parts, axis=0, dtype=float)


def stored_moments(block: Block, rows: Rows, side: GeneSide) -> np.ndarray:
    """Over the stored values alone, by gene: the negative binomial's three sums, then Σ μ and Σ μ²."""
    sums, mass = np.zeros((block.n_cols, 5)), rows["importance"] * (rows["weight"] > 0)
    _add_stored_moments(*block.csr, stored_means(block, rows, side), mass, plain(side.dispersion), sums)
    return sums.T


def light_moments(
    stored: np.ndarray, means: np.ndarray, squares: np.ndarray, alpha: np.ndarray, n_cells: float
) -> np.ndarray:
    """Those of `tile_moments`, from `stored_moments` and the expanded Σ μ and Σ μ² over all cells."""
    of_zeros = np.maximum(means - stored[3], 1e-30)
    # A mean above 1 seldom gives a zero.
    typical = np.clip((squares - stored[4]) / of_zeros, of_zeros / n_cells, np.maximum(of_zeros / n_cells, 1))
    damping = 1 / (1 + alpha * typical)
    rest = of_zeros * damping**2 * np.array([typical, np.ones_like(typical), typical])
    weight = np.sqrt(stored[1] * stored[3]) + of_zeros * damping
    return np.vstack([np.full(len(means), n_cells), weight, stored[:3] + rest])


def stored_means(block: Block, rows: Rows, side: GeneSide) -> np.ndarray:
    """μ under the log link, at each stored value."""
    means = np.empty_like(block.data)
    inputs = (rows["cells"], rows["batch"], rows["offset"], side.genes.T, side.batch_effects)
    _stored_means(block.indptr, block.indices, *plain_fields(inputs), means)
    return means


def constant_loss(block: Block, rows: Rows, side: GeneSide, baseline: np.ndarray) -> float:
    """The loss if every entry has its gene's η in `baseline`, which covers all genes of the problem."""
    eta = baseline[side.gene_ids].astype(np.float32)
    mass, likelihood = rows["importance"] * (rows["weight"] > 0), side.likelihood
    if side.weighted:
        flat = replace(side, genes=side.genes[:0], batch_effects=np.tile(eta, (len(side.batch_effects), 1)))
        rows = {**rows, "cells": np.empty((block.n_rows, 0), np.float32), "offset": np.zeros_like(rows["offset"])}
        block = replace(block, layers={name: layer for name, layer in block.layers.items() if name != "offset"})
        return float(
            sum(mass[tile.rows] @ tile.loss.sum(axis=1, dtype=float) for tile in dense_tiles(block, rows, flat))
        )
    by_value = np.repeat(mass, np.diff(block.indptr))
    n_zeros = mass.sum(dtype=float) - np.bincount(block.indices, by_value, block.n_cols)
    stored = likelihood.terms(eta[block.indices], block.data, side.dispersion[block.indices])[0]
    zeros = likelihood.terms(eta, np.zeros(block.n_cols), side.dispersion, side.inflation)[0]
    return float(np.sum(stored * by_value, dtype=float) + n_zeros[n_zeros > 0.5] @ zeros[n_zeros > 0.5])


@kernel
def _stored_means(
    indptr: np.ndarray, indices: np.ndarray, cells: np.ndarray, batch: np.ndarray, offset: np.ndarray,
    genes: np.ndarray, effects: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(cells)):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint32(indices[p])
            eta = offset[i] + effects[batch[i], j]
            for c in range(cells.shape[1]):
                eta += cells[i, c] * genes[j, c]
            out[p] = eta
    for q in range(len(out)):
        out[q] = fast_exp(min(max(out[q], f32(-40)), f32(30)))


@kernel
def _add_stored_moments(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, means: np.ndarray, mass: np.ndarray,
    alpha: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(mass)):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j, mean = np.uint32(indices[p]), means[p]
            damping = f32(1) / (f32(1) + alpha[j] * mean)
            weight = mass[i] * damping * damping
            sums[j, 0] += weight * (data[p] - mean) * (data[p] - mean)
            sums[j, 1] += weight * mean
            sums[j, 2] += weight * mean * mean
            sums[j, 3] += mass[i] * mean
            sums[j, 4] += mass[i] * mean * mean
