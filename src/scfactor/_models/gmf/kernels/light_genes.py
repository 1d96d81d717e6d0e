"""The cells as the light genes see them, at a cost that does not grow with their number.

The cells of an anchor are taken as Gaussian, with covariance S. A gene's summed means there are
exp(constant + gᵀq + ½ gᵀSg), and their gradient is that times q + Sg. The batches share these out by their cells, their
effects, and their mean offset d from the anchors' centres. All of it is GEMMs, and no array has three axes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, GroupSums, Rows, Sums
from scfactor._engine.jit import loop_kernel, plain, plain_fields
from scfactor._engine.products import transposed_times
from scfactor._engine.simd import WIDTH, f32
from scfactor._engine.source import present_groups
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.heavy import gap_by_count
from scfactor._models.gmf.kernels.light_cells import Expansion, gene_ranges
from scfactor._models.gmf.kernels.packed import n_packed, packed, products_of
from scfactor._models.gmf.model.families import LOG_MEAN_RANGE, bounded_exp
from scfactor._models.gmf.model.problem import Problem, mass_of, shares_of


def block_sums(expansion: Expansion, block: Block, rows: Rows, anchor: np.ndarray, size: int, *, noise: bool) -> Sums:
    """What the light genes need of some cells: the counts times their first `size` columns, and their moments."""
    (n_batches, n_anchors, width), cells = expansion.means.shape, rows["cells"]
    mass, (present, local) = mass_of(rows) * shares_of(rows)[:, expansion.modality], present_groups(rows["batch"])
    pairs, of_batches = np.zeros((len(present), 2, n_anchors)), np.zeros((len(present), width))
    first, second = np.zeros((n_anchors, width)), np.zeros((n_anchors, width, width), np.float32)
    by_batch, stored = np.zeros((len(present), block.n_cols), np.float32), np.zeros((block.n_cols * noise, 5))
    inputs = plain_fields((rows["offset"], expansion.anchors, expansion.pooled_means))
    _add_moments(*block.csr, cells, anchor, local, mass, *inputs, pairs, of_batches, first, second, by_batch)
    if noise:
        means = stored_means(block, rows, expansion.side)
        _add_stored_moments(*block.csr, means, mass, plain(expansion.side.dispersion), stored)
    columns = np.zeros((len(cells), size + -size % WIDTH), np.float32)  # whole panels are quicker to add up
    np.multiply(cells[:, :size], mass[:, None], out=columns[:, :size])
    return {
        "counts": transposed_times(block, columns, np.float32),
        "batch_counts": GroupSums(present, by_batch, n_batches),
        "pairs": GroupSums(present, pairs, n_batches),
        "batch_offsets": GroupSums(present, of_batches, n_batches),
        "first_moments": first,
        "second_moments": second,
        "stored_moments": stored,
    }


class Expected(NamedTuple):
    """Sums over all cells, with a column for each of some genes, whose means are multiplied by their weights."""

    batch_means: np.ndarray
    gradient: np.ndarray
    """Of the summed means, in the genes' free columns."""
    hessian: np.ndarray
    squares: np.ndarray
    """Σ μ², if it was asked for."""
    errors: np.ndarray
    """Σ μ σ⁴, for the variance σ² of η among an anchor's cells. What the expansion can cost a gene grows with it."""


class Clouds(NamedTuple):
    """The Gaussians that stand for the cells."""

    points: np.ndarray
    constants: np.ndarray
    """By anchor: q and the constant."""
    centres: np.ndarray
    halved: np.ndarray
    second: np.ndarray
    """Packed: S, such that its product with g gᵀ is ½ gᵀSg; and the second moments."""
    tilts: np.ndarray
    origins: np.ndarray
    """S m and mᵀS m, for the light genes' mean m."""
    reach: np.ndarray
    """2 log n, for the effective number n of cells."""
    drifts: np.ndarray
    """By batch: d."""
    shares: np.ndarray
    squared_shares: np.ndarray
    """Batches × anchors: Σ ω and Σ ω² of the cells' weights, in units of the anchor's Σ ω and without the part of d."""

    @classmethod
    def of(cls, expansion: Expansion, sums: Sums) -> Clouds:
        """From the total of `block_sums`."""
        anchors, means, (totals, squares) = expansion.anchors, expansion.pooled_means, sums["pairs"].swapaxes(0, 1)
        by_anchor, by_batch = (np.maximum(totals.sum(axis=axis), 1e-150)[:, None] for axis in (0, 1))
        offsets = sums["first_moments"] / by_anchor
        centres, spread = anchors + offsets, sums["second_moments"] / by_anchor[..., None] - _outer(offsets)
        tilts, drifts = np.einsum("ckl,cl->ck", spread, means), (sums["batch_offsets"] - totals @ offsets) / by_batch
        units = np.exp(np.clip(-drifts @ means.T, *LOG_MEAN_RANGE)) / by_anchor.T
        n_effective = by_anchor**2 / np.maximum(squares.sum(axis=0), 1e-300)[:, None]
        tables = (
            centres - tilts,
            np.log(by_anchor) + np.sum(means * (0.5 * tilts - offsets), axis=1, keepdims=True),
            centres,
            packed(spread * (1 - 0.5 * np.eye(anchors.shape[1]))),
            packed(spread + _outer(centres)),
            tilts,
            np.sum(tilts * means, axis=1, keepdims=True),
            2 * np.log(np.maximum(n_effective, 1.5)),
            drifts,
            totals * units,
            squares * units * units,
        )
        return cls(*(plain(table, np.float32) for table in tables))

    def by_ranges(
        self, problem: Problem, side: GeneSide, weights: np.ndarray, size: int, *, hessians: bool, squares: bool
    ) -> list[tuple[slice, Expected]]:
        """For one range of the genes after another, with derivatives in their first `size` columns."""

        def work(own: slice) -> tuple[slice, Expected]:
            return own, self._expected(side, own, weights[own], size, size * hessians, squares)

        return list(problem.source.runtime.map(work, gene_ranges(len(side.gene_ids))))

    def _expected(
        self, side: GeneSide, own: slice, weights: np.ndarray, size: int, hessian_size: int, squares: bool
    ) -> Expected:
        genes, centres = plain(side.genes[:, own]), self.centres
        bend = self.halved @ products_of(genes)
        variances = np.maximum(2 * (bend - self.tilts @ genes) + self.origins, np.float32(1e-12))
        # n cells have no Gaussian tail: beyond σ² = 2 log n the largest rules the sum, whose logarithm grows like σ.
        share = np.sqrt(np.minimum(self.reach / variances, 1))
        bend -= 0.5 * variances * np.square(1 - share)
        logs = np.clip(self.points @ genes + self.constants + bend, LOG_MEAN_RANGE[0], 2 * LOG_MEAN_RANGE[1])
        # S holds the spread between the batches too, so d may only move means from one batch to another.
        moved = np.exp(np.clip(self.drifts @ genes, *LOG_MEAN_RANGE))
        norms = np.maximum(self.shares.T @ moved, np.float32(1e-12))
        factors = np.exp(np.clip(side.batch_effects[:, own], *LOG_MEAN_RANGE)) * moved
        means = np.exp(logs) * weights / norms
        in_anchors, batch_means = means * (self.shares.T @ factors) + np.float32(1e-20), factors * (self.shares @ means)
        gradient = hessian = summed_squares = genes[:0]
        if size:
            bending = in_anchors * share
            gradient = self.points.T @ in_anchors + self.tilts.T @ (in_anchors - bending)
            gradient += self.drifts.T @ (batch_means - moved * (self.shares @ (in_anchors / norms)))
            gradient -= centres.T @ (bending * (centres @ genes))
            hessian, untilted = self.second.T @ bending, centres.T @ bending / np.sqrt(bending.sum(axis=0))
            _tilt(genes, untilted, 1 / in_anchors.sum(axis=0), hessian_size, gradient, hessian)
        # Beyond the reach of any anchor, a variance says nothing more about a gene than that its expansion is poor.
        variances = np.minimum(variances, self.reach.max())
        if squares:
            even = np.square(means, dtype=float) * (self.squared_shares.T @ np.square(factors))
            summed_squares = np.minimum(even * np.exp(variances), np.square(in_anchors, dtype=float)).sum(axis=0)
        errors = np.einsum("cj,cj,cj->j", in_anchors, variances, variances)
        hessian = hessian[: n_packed(size, False)] if hessian_size else genes[:0]
        return Expected(batch_means, gradient[:size], hessian, summed_squares, errors)


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows[:, None] * rows[..., None]


def light_moments(stored: np.ndarray, expected: Expected, by_gene: np.ndarray, n_cells: float) -> np.ndarray:
    """Those of `tile_moments`. `stored` has its last three sums, Σ μ and Σ μ², over the stored values alone."""
    weights, alpha, _ = by_gene.T.astype(float)
    of_zeros = np.maximum(expected.batch_means.sum(axis=0) / weights - stored[3], 1e-30)
    squares = expected.squares / weights**2 - stored[4]
    # A mean above 1 seldom gives a zero.
    typical = np.clip(squares / of_zeros, of_zeros / n_cells, np.maximum(of_zeros / n_cells, 1))
    damping = 1 / (1 + alpha * typical)
    rest = of_zeros * damping**2 * np.array([typical, np.ones_like(typical), typical])
    weight = np.sqrt(stored[1] * stored[3]) + of_zeros * damping
    return np.vstack([np.full(len(alpha), n_cells), weight, stored[:3] + rest])


def constant_error(expansion: Expansion, block: Block, rows: Rows) -> float:
    """How far `Weighting.by_count` falls short in these cells. It shifts the objective, and moves no parameter."""
    weights, alpha, by_count = (each[block.indices] for each in expansion.by_gene.T)
    gaps = gap_by_count(stored_means(block, rows, expansion.side), alpha, weights) - by_count
    shares = shares_of(rows)[:, expansion.modality] * (rows["weight"] > 0)
    return float((gaps * block.data) @ np.repeat(shares, np.diff(block.indptr)))


def stored_means(block: Block, rows: Rows, side: GeneSide) -> np.ndarray:
    """μ under the log link, at each stored value."""
    means = np.empty_like(block.data)
    inputs = (rows["cells"], rows["batch"], rows["offset"], side.genes.T, side.batch_effects)
    _stored_means(block.indptr, block.indices, *plain_fields(inputs), means)
    return means


@loop_kernel
def _add_moments(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, cells: np.ndarray, anchor: np.ndarray,
    local_batch: np.ndarray, mass: np.ndarray, offset: np.ndarray, anchors: np.ndarray, means: np.ndarray,
    pairs: np.ndarray, of_batches: np.ndarray, first: np.ndarray, second: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    """With ω = exp(mᵀδ + offset): Σ ω and Σ ω² by batch and anchor, Σ ωδ by either, and Σ ωδδᵀ by anchor."""
    width = cells.shape[1]
    for i in range(len(cells)):
        b, c, exponent = local_batch[i], anchor[i], offset[i]
        for k in range(width):
            exponent += means[c, k] * (cells[i, k] - anchors[c, k])
        own = bounded_exp(exponent)
        weight = mass[i] * own
        pairs[b, 0, c] += weight
        pairs[b, 1, c] += weight * own
        for k in range(width):
            scaled = weight * (cells[i, k] - anchors[c, k])
            first[c, k] += scaled
            of_batches[b, k] += scaled
            for other in range(width):
                second[c, k, other] += scaled * (cells[i, other] - anchors[c, other])
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            counts[b, np.uint32(indices[p])] += mass[i] * data[p]


@loop_kernel
def _tilt(
    genes: np.ndarray,
    untilted: np.ndarray,
    inverse_totals: np.ndarray,
    size: int,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> None:
    """Add H g to the gradient. Then move H from the anchors' centres to the gene's own, which its means tilt."""
    n, p = len(inverse_totals), 0
    for a in range(len(genes)):
        for b in range(a + 1):
            for j in range(n):
                gradient[a, j] += hessian[p, j] * genes[b, j]
            for j in range(n if b < a else 0):
                gradient[b, j] += hessian[p, j] * genes[a, j]
            p += 1
    p = 0
    for a in range(size):
        for b in range(a + 1):
            for j in range(n):
                hessian[p, j] += gradient[a, j] * inverse_totals[j] * gradient[b, j] - untilted[a, j] * untilted[b, j]
            p += 1


@loop_kernel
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
        out[q] = bounded_exp(out[q])


@loop_kernel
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
