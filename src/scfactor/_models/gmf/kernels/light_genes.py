"""The cells as the light genes see them, at a cost that does not grow with their number.

The cells of one batch and anchor are taken as Gaussian, with a mean of their own and the anchor's covariance S.
A gene's summed means there are exp(constant + gᵀq + ½ gᵀSg), and their gradient is that times q + Sg. Both are GEMMs
over anchors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._engine import Runtime, Sums
from scfactor._engine.jit import kernel, plain
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.light_cells import LOG_MEAN_RANGE, Expansion, genes_at_once
from scfactor._models.gmf.kernels.packed import n_packed, packed, products_of

# Beyond this variance of η the expansion says nothing more about a gene than that it is poor.
_LARGEST_VARIANCE = 12.0


class LightSums(NamedTuple):
    """Sums over the cells, for a range of the light genes."""

    genes: slice
    batch_means: np.ndarray
    gradient: np.ndarray
    """Of the summed means: free columns × genes."""
    hessian: np.ndarray
    squares: np.ndarray
    """Σ μ², if it was asked for."""
    doubt: np.ndarray
    """Σ μ σ⁴, for the variance σ² of η among an anchor's cells. What the expansion can cost a gene grows with it."""


def light_sums(
    expansion: Expansion, heavy: GeneSide, found: Sums, n_columns: int, runtime: Runtime, *, squares: bool
) -> tuple[list[LightSums], np.ndarray]:
    """From the total of `Expansion.sums`, for the genes' first columns; and the heavy genes' doubt."""
    anchors, means = expansion.anchors, expansion.means.astype(float)
    n_batches, n_anchors, width = means.shape
    first, totals = found["first_moments"], found["first_moments"][..., width]
    safe, by_anchor = np.maximum(totals, 1e-300), np.maximum(totals.sum(axis=0), 1e-300)[:, None]
    offsets = first[..., :width] / safe[..., None]
    between = first[..., :width].transpose(1, 2, 0) @ offsets.transpose(1, 0, 2)
    spread = (found["second_moments"] - between) / by_anchor[..., None]
    tilts = (means.transpose(1, 0, 2) @ spread).transpose(1, 0, 2)
    constants = np.log(safe) + np.einsum("bck,bck->bc", means, 0.5 * tilts - offsets)
    centres = anchors + first[..., :width].sum(axis=0) / by_anchor
    points = plain((anchors + offsets - tilts).reshape(-1, width), np.float32)
    halved, second = packed(spread * (1 - 0.5 * np.eye(width))), packed(spread + centres[:, None] * centres[..., None])
    constants, centres = constants[..., None].astype(np.float32), centres.astype(np.float32)

    pooled_tilts = (np.einsum("bc,bck->ck", totals, tilts) / by_anchor).astype(np.float32)
    origins = (np.einsum("bc,bck,bck->c", totals, tilts, means)[:, None] / by_anchor).astype(np.float32)
    evenness = (first[..., width + 1] / safe / safe)[..., None]
    n_effective = by_anchor / np.maximum(first[..., width + 1].sum(axis=0), 1e-300)[:, None] * by_anchor
    reach = (2 * np.log(np.maximum(n_effective, 1.5))).astype(np.float32)

    def of_range(job: tuple[GeneSide, slice]) -> LightSums:
        side, own = job
        size = n_columns * (side is not heavy)
        genes = plain(side.genes[:, own])
        bend = halved @ products_of(genes)
        variances = np.maximum(2 * (bend - pooled_tilts @ genes) + origins, np.float32(1e-12))
        # n cells have no Gaussian tail: beyond σ² = 2 log n the largest rules the sum, whose logarithm grows like σ.
        share = np.sqrt(np.minimum(reach / variances, 1))
        bend -= 0.5 * variances * np.square(1 - share)
        logs = (points @ genes).reshape(n_batches, n_anchors, -1)
        logs += constants
        logs += bend
        logs += side.batch_effects[:, None, own]
        expected = np.exp(np.clip(logs, LOG_MEAN_RANGE[0], 2 * LOG_MEAN_RANGE[1], out=logs), out=logs)
        in_anchors, batch_means = expected.sum(axis=0), expected.sum(axis=1)
        gradient, hessian, summed_squares = genes[:0], genes[:0], np.zeros(0)
        if size:
            bending = in_anchors * share
            gradient = points.T @ expected.reshape(len(points), -1) + pooled_tilts.T @ (in_anchors - bending)
            gradient -= centres.T @ (bending * (centres @ genes))
            hessian, untilted = second.T @ bending, centres.T @ bending / np.sqrt(bending.sum(axis=0))
            _tilt(genes, untilted, 1 / batch_means.sum(axis=0), size, gradient, hessian)
        variances = np.minimum(variances, _LARGEST_VARIANCE)
        if squares:
            summed_squares = np.sum(
                np.square(expected, dtype=float) * np.minimum(evenness * np.exp(variances), 1), axis=(0, 1)
            )
        doubt = np.einsum("cj,cj,cj->j", in_anchors, variances, variances)
        return LightSums(own, batch_means, gradient[:size], hessian[: n_packed(size, False)], summed_squares, doubt)

    step = genes_at_once(n_batches * n_anchors)
    of_light, of_heavy = (
        [(side, slice(at, at + step)) for at in range(0, len(side.gene_ids), step)] for side in (expansion.side, heavy)
    )
    parts = list(runtime.map(of_range, of_light + of_heavy))
    return parts[: len(of_light)], np.concatenate([[], *(part.doubt for part in parts[len(of_light) :])])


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
