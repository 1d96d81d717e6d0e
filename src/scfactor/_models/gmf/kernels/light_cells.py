"""The light genes as the cells see them, at a cost that does not grow with their number.

With z a cell's parameters and g a gene's, the counts enter the Poisson loss only as zᵀ Σ y g. The rest is the sum of
the means. At an offset δ from an anchor that sum is close to T exp(mᵀδ + ½ δᵀCδ), where T is the anchor's own sum, and
m and C are the mean and covariance of g under the anchor's means. T and m are by batch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, GroupSums, Rows, Runtime, Sums
from scfactor._engine.jit import kernel, plain, plain_fields
from scfactor._engine.products import as_panels, times, transposed_times
from scfactor._engine.simd import call_on_vectors, f32, fast_log, gemm
from scfactor._models.gmf.kernels.cell_kernel import LightLoss
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.packed import products_of, unpacked

LOG_MEAN_RANGE = (-40.0, 30.0)
"""As for the exact loss. It also keeps float32 clear of subnormal numbers, which are slow."""
# Beyond this, ½ δᵀCδ grows only linearly, as the true sum's logarithm does far from the anchor.
_LARGEST_BEND = 2.0
# The exact loss is taken in tiles of this shape, which stay in the core's cache.
_EXACT_CELLS, _EXACT_GENES = 128, 256


def genes_at_once(n_pairs: int) -> int:
    """For work on the light genes in each pair of batch and anchor."""
    return int(np.clip(2**18 // n_pairs, 64, 448))


class Expansion(NamedTuple):
    side: GeneSide
    """Of the light genes."""
    panels: np.ndarray
    anchors: np.ndarray
    log_totals: np.ndarray
    """Batches × anchors."""
    means: np.ndarray
    """Batches × anchors × columns."""
    second_moments: np.ndarray
    covariances: np.ndarray
    """By anchor."""
    allowance: np.ndarray
    """By gene: what the negative binomial's loss lies below the Poisson's for a count of 1, about α / 2."""

    @classmethod
    def of(cls, side: GeneSide, anchors: np.ndarray, runtime: Runtime) -> Expansion:
        (n_anchors, width), n_batches = anchors.shape, len(side.batch_effects)

        def moments(own: slice) -> tuple[np.ndarray, ...]:
            genes, factors = side.genes[:, own], np.exp(np.clip(side.batch_effects[:, own], *LOG_MEAN_RANGE))
            means = np.exp(np.clip(anchors @ genes, *LOG_MEAN_RANGE))
            with_ones = np.vstack([genes, np.ones(genes.shape[1], np.float32)]).T
            by_pair = (factors[:, None] * means).reshape(-1, len(with_ones)) @ with_ones
            return by_pair, (means * factors.mean(axis=0)) @ products_of(genes).T

        parts = runtime.map_ranges(moments, side.genes.shape[1], genes_at_once(n_batches * n_anchors))
        first, second = (np.sum(each, axis=0, dtype=float) for each in zip(*parts, strict=True))
        first = first.reshape(n_batches, n_anchors, width + 1)
        pooled = first.mean(axis=0)
        second, centre = unpacked(second / pooled[:, -1:], width), pooled[:, :-1] / pooled[:, -1:]
        alpha = side.dispersion.astype(float)
        likelihood = side.likelihood.ranges[0][1]
        tables = (
            np.log(first[..., -1]),
            first[..., :-1] / first[..., -1:],
            second,
            second - centre[:, None] * centre[..., None],
            ((1 + 1 / alpha) * np.log1p(alpha) - 1) * (likelihood.family.dispersion == "shape"),
        )
        return cls(side, as_panels(side.genes.T, np.float32), anchors, *(plain(table, np.float32) for table in tables))

    def near_anchors(self, block: Block, rows: Rows, cells: np.ndarray, anchor: np.ndarray, size: int) -> LightLoss:
        """The expanded loss of `cells`, with derivatives in their last `size` columns."""
        counts, active = times(block, self.panels, cells.shape[1]), rows["weight"] > 0
        loss, total, mean = np.empty(len(cells)), np.empty(len(cells)), np.empty_like(cells)
        inputs = (rows["batch"], rows["offset"], self.side.batch_effects, self.allowance)
        _constant_terms(*block.csr, *plain_fields(inputs), loss)
        tables = (self.anchors, self.log_totals, self.means, self.covariances)
        _expand(cells, anchor, *plain_fields((*inputs[:2], *tables)), total, mean)
        loss += total - np.einsum("ij,ij->i", counts, cells)
        return _light_loss(anchor, loss * active, total * active, counts, mean, size)

    def exactly(self, block: Block, rows: Rows, cells: np.ndarray, anchor: np.ndarray, size: int) -> LightLoss:
        """The same with the exact loss and gradient, expanded round each cell itself. It visits every entry."""
        side, active = self.side, rows["weight"] > 0
        counts, sums, gradient = (
            times(block, self.panels, cells.shape[1]),
            np.zeros((2, len(cells))),
            np.zeros_like(cells),
        )
        inputs = (rows["batch"], rows["offset"], side.genes, side.batch_effects, 1 / side.dispersion)
        scratch = (
            np.empty((2, _EXACT_CELLS, _EXACT_GENES), np.float32),
            np.zeros((4, _EXACT_GENES), np.float32),
            block.indptr[:-1].copy(),
        )
        address = side.likelihood.ranges[0][1].address
        _exact_terms(*block.csr, cells, *plain_fields(inputs), address, *scratch, sums, gradient)
        # A count less its score is the Poisson mean, and plays that part for the negative binomial too.
        total = np.maximum(sums[1], 1e-20)
        mean = (counts - gradient) / total[:, None].astype(np.float32)
        return _light_loss(anchor, sums[0] * active, total * active, counts, mean, size)

    def sums(
        self,
        block: Block,
        rows: Rows,
        cells: np.ndarray,
        anchor: np.ndarray,
        present: np.ndarray,
        local_batch: np.ndarray,
        size: int,
    ) -> Sums:
        """What `light_genes` needs of the cells: their counts times their first `size` columns, and their moments."""
        (n_batches, n_anchors, width), mass = self.means.shape, rows["importance"] * (rows["weight"] > 0)
        first, second = np.zeros((len(present), n_anchors, width + 2)), np.zeros((n_anchors, width, width), np.float32)
        by_batch = np.zeros((len(present), block.n_cols))
        inputs = (rows["batch"], rows["offset"], self.anchors, self.means)
        _add_moments(*block.csr, cells, anchor, local_batch, mass, *plain_fields(inputs), first, second, by_batch)
        return {
            "light_counts": transposed_times(block, cells[:, :size] * mass[:, None], np.float32),
            "light_batch_counts": GroupSums(present, by_batch, n_batches),
            "first_moments": GroupSums(present, first, n_batches),
            "second_moments": second,
        }


def _light_loss(
    anchor: np.ndarray, loss: np.ndarray, total: np.ndarray, counts: np.ndarray, mean: np.ndarray, size: int
) -> LightLoss:
    free = slice(mean.shape[1] - size, None)
    return LightLoss(anchor, loss, total[None], plain(counts[:, free]), plain(mean[:, free])[None])


@kernel
def _constant_terms(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, batch: np.ndarray, offset: np.ndarray,
    effects: np.ndarray, allowance: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Σ y (log y − 1 − offset − batch effect − allowance)."""
    for i in range(len(out)):
        total, values, genes = f32(0), data[indptr[i] : indptr[i + 1]], indices[indptr[i] : indptr[i + 1]]
        for p in range(len(values)):
            total += values[p] * (fast_log(values[p]) - f32(1) - offset[i])
        for p in range(len(values)):
            total -= values[p] * (effects[batch[i], np.uint32(genes[p])] + allowance[np.uint32(genes[p])])
        out[i] = total


@kernel
def _expand(
    cells: np.ndarray, anchor: np.ndarray, batch: np.ndarray, offset: np.ndarray, anchors: np.ndarray,
    log_totals: np.ndarray, means: np.ndarray, covariances: np.ndarray, total: np.ndarray, mean: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(cells)):
        b, c, linear, bend = batch[i], anchor[i], f32(0), f32(0)
        for k in range(cells.shape[1]):
            pull = f32(0)
            for other in range(cells.shape[1]):
                pull += covariances[c, k, other] * (cells[i, other] - anchors[c, other])
            mean[i, k] = pull
            linear += means[b, c, k] * (cells[i, k] - anchors[c, k])
            bend += f32(0.5) * pull * (cells[i, k] - anchors[c, k])
        share = f32(np.sqrt(_LARGEST_BEND / bend)) if bend > _LARGEST_BEND else f32(1)
        total[i] = np.exp(min(log_totals[b, c] + offset[i] + linear + bend * share * (2.0 - share), 50.0))
        for k in range(cells.shape[1]):
            mean[i, k] = means[b, c, k] + share * mean[i, k]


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
        own = np.exp(min(exponent, f32(30)))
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
def _exact_terms(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, cells: np.ndarray, batch: np.ndarray,
    offset: np.ndarray, genes: np.ndarray, effects: np.ndarray, precision: np.ndarray, terms: int,
    tile: np.ndarray, rows: np.ndarray, cursors: np.ndarray, sums: np.ndarray, gradient: np.ndarray,
) -> None:  # fmt: skip
    """Add each cell's loss and Σ (y − score) to `sums`, and Σ score · g to `gradient`."""
    y, log_y, loss, weight = rows[0], rows[1], rows[2], rows[3]
    for top in range(0, len(cells), _EXACT_CELLS):
        n = min(_EXACT_CELLS, len(cells) - top)
        for left in range(0, genes.shape[1], _EXACT_GENES):
            m = min(_EXACT_GENES, genes.shape[1] - left)
            gemm(cells[top : top + n], False, genes[:, left : left + m], False, 0.0, tile[0, :n, :m])
            for i in range(top, top + n):
                eta, score, own, shift = tile[0, i - top], tile[1, i - top], effects[batch[i], left:], offset[i]
                for j in range(m):
                    eta[j], y[j] = eta[j] + own[j] + shift, 0
                p = cursors[i]
                while p < indptr[i + 1] and indices[p] < left + m:
                    y[indices[p] - left], log_y[indices[p] - left] = data[p], 0 if data[p] == 1 else np.log(data[p])
                    p += 1
                cursors[i] = p
                call_on_vectors(terms, m, (eta, y, log_y, precision[left:], y, loss, score, weight))
                summed, expected = f32(0), f32(0)
                for j in range(m):
                    summed += loss[j]
                    expected += y[j] - score[j]
                sums[0, i] += summed
                sums[1, i] += expected
            gemm(tile[1, :n, :m], False, genes[:, left : left + m], True, 1.0, gradient[top : top + n])
