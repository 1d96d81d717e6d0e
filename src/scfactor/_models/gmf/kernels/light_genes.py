"""The cells as the light genes see them, at a cost that does not grow with their number.

The cells of one batch and anchor are taken as Gaussian, with a mean of their own and the anchor's covariance S.
A gene's summed means there are exp(constant + gᵀq + ½ gᵀSg), and their gradient is that times q + Sg. Both are GEMMs
over anchors.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, GroupSums, Rows, Sums
from scfactor._engine.jit import kernel, plain, plain_fields
from scfactor._engine.products import transposed_times
from scfactor._engine.simd import f32
from scfactor._engine.source import present_groups
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.light_cells import Expansion, gene_ranges
from scfactor._models.gmf.kernels.packed import n_packed, packed, products_of
from scfactor._models.gmf.model.families import LOG_MEAN_RANGE, bounded_exp
from scfactor._models.gmf.model.problem import Problem, mass_of, shares_of


def block_sums(expansion: Expansion, block: Block, rows: Rows, anchor: np.ndarray, size: int, *, noise: bool) -> Sums:
    """What the light genes need of some cells: the counts times their first `size` columns, and their moments."""
    (n_batches, n_anchors, width), cells = expansion.means.shape, rows["cells"]
    mass, (present, local) = mass_of(rows) * shares_of(rows)[:, expansion.modality], present_groups(rows["batch"])
    first, second = np.zeros((len(present), n_anchors, width + 2)), np.zeros((n_anchors, width, width), np.float32)
    by_batch, stored = np.zeros((len(present), block.n_cols)), np.zeros((block.n_cols * noise, 5))
    inputs = (rows["batch"], rows["offset"], expansion.anchors, expansion.means)
    _add_moments(*block.csr, cells, anchor, local, mass, *plain_fields(inputs), first, second, by_batch)
    if noise:
        means = stored_means(block, rows, expansion.side)
        _add_stored_moments(*block.csr, means, mass, plain(expansion.side.dispersion), stored)
    return {
        "counts": transposed_times(block, cells[:, :size] * mass[:, None], np.float32),
        "batch_counts": GroupSums(present, by_batch, n_batches),
        "first_moments": GroupSums(present, first, n_batches),
        "second_moments": second,
        "stored_moments": stored,
    }


class Expected(NamedTuple):
    """Sums over all cells, with a column for each of some genes."""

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
    evenness: np.ndarray
    """By batch and anchor: q, the constant, and Σ ω² / (Σ ω)² of the cells' weights. The rest is by anchor."""
    centres: np.ndarray
    halved: np.ndarray
    second: np.ndarray
    """Packed: S, such that its product with g gᵀ is ½ gᵀSg; and the second moments."""
    tilts: np.ndarray
    origins: np.ndarray
    """S m and mᵀS m, for the light genes' mean m."""
    reach: np.ndarray
    """2 log n, for the effective number n of cells."""

    @classmethod
    def of(cls, expansion: Expansion, sums: Sums) -> Clouds:
        """From the total of `block_sums`."""
        anchors, means, width = expansion.anchors, expansion.means.astype(float), expansion.anchors.shape[1]
        first, totals, squares = (sums["first_moments"][..., own] for own in (slice(width), width, width + 1))
        safe, by_anchor = np.maximum(totals, 1e-300), np.maximum(totals.sum(axis=0), 1e-300)[:, None]
        offsets, centres = first / safe[..., None], anchors + first.sum(axis=0) / by_anchor
        spread = (sums["second_moments"] - first.transpose(1, 2, 0) @ offsets.transpose(1, 0, 2)) / by_anchor[..., None]
        tilts = (means.transpose(1, 0, 2) @ spread).transpose(1, 0, 2)
        n_effective = by_anchor / np.maximum(squares.sum(axis=0), 1e-300)[:, None] * by_anchor
        tables = (
            (anchors + offsets - tilts).reshape(-1, width),
            (np.log(safe) + np.einsum("bck,bck->bc", means, 0.5 * tilts - offsets))[..., None],
            (squares / safe / safe)[..., None],
            centres,
            packed(spread * (1 - 0.5 * np.eye(width))),
            packed(spread + centres[:, None] * centres[..., None]),
            np.einsum("bc,bck->ck", totals, tilts) / by_anchor,
            np.einsum("bc,bck,bck->c", totals, tilts, means)[:, None] / by_anchor,
            2 * np.log(np.maximum(n_effective, 1.5)),
        )
        return cls(*(plain(table, np.float32) for table in tables))

    def by_ranges(
        self, problem: Problem, side: GeneSide, size: int, *, squares: bool
    ) -> Iterator[tuple[slice, Expected]]:
        """For one range of the genes after another, with derivatives in their first `size` columns."""
        ranges = gene_ranges(len(side.gene_ids), len(self.points))
        return problem.source.runtime.map(lambda own: (own, self._expected(side, own, size, squares)), ranges)

    def _expected(self, side: GeneSide, own: slice, size: int, squares: bool) -> Expected:
        genes, centres = plain(side.genes[:, own]), self.centres
        bend = self.halved @ products_of(genes)
        variances = np.maximum(2 * (bend - self.tilts @ genes) + self.origins, np.float32(1e-12))
        # n cells have no Gaussian tail: beyond σ² = 2 log n the largest rules the sum, whose logarithm grows like σ.
        share = np.sqrt(np.minimum(self.reach / variances, 1))
        bend -= 0.5 * variances * np.square(1 - share)
        logs = (self.points @ genes).reshape(-1, *bend.shape)
        logs += self.constants
        logs += bend
        logs += side.batch_effects[:, None, own]
        means = np.exp(np.clip(logs, LOG_MEAN_RANGE[0], 2 * LOG_MEAN_RANGE[1], out=logs), out=logs)
        in_anchors, batch_means = means.sum(axis=0), means.sum(axis=1)
        gradient = hessian = summed_squares = genes[:0]
        if size:
            bending = in_anchors * share
            gradient = self.points.T @ means.reshape(len(self.points), -1) + self.tilts.T @ (in_anchors - bending)
            gradient -= centres.T @ (bending * (centres @ genes))
            hessian, untilted = self.second.T @ bending, centres.T @ bending / np.sqrt(bending.sum(axis=0))
            _tilt(genes, untilted, 1 / batch_means.sum(axis=0), size, gradient, hessian)
        # Beyond the reach of any anchor, a variance says nothing more about a gene than that its expansion is poor.
        variances = np.minimum(variances, self.reach.max())
        if squares:
            unevenness = np.minimum(self.evenness * np.exp(variances), 1)
            summed_squares = np.sum(np.square(means, dtype=float) * unevenness, axis=(0, 1))
        errors = np.einsum("cj,cj,cj->j", in_anchors, variances, variances)
        return Expected(batch_means, gradient[:size], hessian[: n_packed(size, False)], summed_squares, errors)


def light_moments(stored: np.ndarray, expected: Expected, alpha: np.ndarray, n_cells: float) -> np.ndarray:
    """Those of `tile_moments`. `stored` has its last three sums, Σ μ and Σ μ², over the stored values alone."""
    of_zeros = np.maximum(expected.batch_means.sum(axis=0) - stored[3], 1e-30)
    # A mean above 1 seldom gives a zero.
    typical = np.clip((expected.squares - stored[4]) / of_zeros, of_zeros / n_cells, np.maximum(of_zeros / n_cells, 1))
    damping = 1 / (1 + alpha * typical)
    rest = of_zeros * damping**2 * np.array([typical, np.ones_like(typical), typical])
    weight = np.sqrt(stored[1] * stored[3]) + of_zeros * damping
    return np.vstack([np.full(len(alpha), n_cells), weight, stored[:3] + rest])


def stored_means(block: Block, rows: Rows, side: GeneSide) -> np.ndarray:
    """μ under the log link, at each stored value."""
    means = np.empty_like(block.data)
    inputs = (rows["cells"], rows["batch"], rows["offset"], side.genes.T, side.batch_effects)
    _stored_means(block.indptr, block.indices, *plain_fields(inputs), means)
    return means


@kernel
def _add_moments(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, cells: np.ndarray, anchor: np.ndarray,
    local_batch: np.ndarray, mass: np.ndarray, batch: np.ndarray, offset: np.ndarray, anchors: np.ndarray,
    means: np.ndarray, first: np.ndarray, second: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    """Under the weights ω = exp(mᵀδ + offset): Σ ωδ, Σ ω and Σ ω² by batch and anchor, and Σ ωδδᵀ by anchor."""
    width = cells.shape[1]
    for i in range(len(cells)):
        b, c, exponent = local_batch[i], anchor[i], offset[i]
        for k in range(width):
            exponent += means[batch[i], c, k] * (cells[i, k] - anchors[c, k])
        own = np.exp(min(exponent, f32(LOG_MEAN_RANGE[1])))
        weight = mass[i] * own
        first[b, c, width] += weight
        first[b, c, width + 1] += weight * own
        for k in range(width):
            scaled = weight * (cells[i, k] - anchors[c, k])
            first[b, c, k] += scaled
            for other in range(width):
                second[c, k, other] += scaled * (cells[i, other] - anchors[c, other])
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            counts[b, np.uint32(indices[p])] += mass[i] * data[p]


@kernel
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
        out[q] = bounded_exp(out[q])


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
