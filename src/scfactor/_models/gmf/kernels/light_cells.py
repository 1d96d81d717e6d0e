"""The light genes as the cells see them, at a cost that does not grow with their number.

A light gene is Poisson, times the weight 1 / (1 + αμ) that the negative binomial has at the gene's typical mean.
With z a cell's parameters and g a gene's, the counts enter the Poisson loss only as zᵀ Σ y g. The rest is the sum of
the means. At an offset δ from an anchor that sum is close to T exp(mᵀδ + ½ δᵀCδ), where T is the anchor's own sum, and
m and C are the mean and covariance of g under the anchor's means. T and m are by batch.
Each modality has an expansion of its own, as it has a depth.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, Rows, Sums
from scfactor._engine.jit import exact_kernel, loop_kernel, plain, plain_fields
from scfactor._engine.products import as_panels, times
from scfactor._engine.simd import call_on_vectors, f32, fast_log, fast_log1p, gemm
from scfactor._engine.source import add_into
from scfactor._models.gmf.kernels.cell_kernel import LightLoss
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.heavy import Weighting
from scfactor._models.gmf.kernels.packed import products_of, unpacked
from scfactor._models.gmf.model.families import LOG_MEAN_RANGE
from scfactor._models.gmf.model.problem import Problem, State, shares_of

# Beyond this, ½ δᵀCδ grows only linearly, as the true sum's logarithm does far from the anchor.
_LARGEST_BEND = 2.0
# The light genes are taken in tiles of this shape, which stay in the core's cache.
_TILE_CELLS, _TILE_GENES = 128, 384

_Terms = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def gene_ranges(n_genes: int) -> list[slice]:
    """An even number of equal ranges, so that threads finish together. Shorter ones would wait for the GIL."""
    n_ranges = 2 * math.ceil(n_genes / (4 * _TILE_GENES)) if n_genes > _TILE_GENES else min(n_genes, 1)
    return [slice(n_genes * at // n_ranges, n_genes * (at + 1) // n_ranges) for at in range(n_ranges)]


class Expansion(NamedTuple):
    modality: int
    side: GeneSide
    """Of its light genes."""
    slots: np.ndarray
    """For each column that the earlier modalities left: its place among these genes, or complemented among the rest."""
    panels: np.ndarray
    anchors: np.ndarray
    log_totals: np.ndarray
    """Batches × anchors."""
    means: np.ndarray
    """Batches × anchors × columns."""
    pooled_means: np.ndarray
    second_moments: np.ndarray
    covariances: np.ndarray
    """By anchor."""
    by_gene: np.ndarray
    """Genes × the `weights`, `alpha` and `by_count` of their `Weighting`."""

    @classmethod
    def of(cls, problem: Problem, state: State, modality: int, side: GeneSide, taken: np.ndarray) -> Expansion:
        """`taken` marks the genes of `side` among the columns that are left."""
        assert state.anchors is not None
        anchors, (n_anchors, width), n_batches = state.anchors, state.anchors.shape, problem.n_batches
        weighting = Weighting.of(problem, state, side.gene_ids)
        by_gene = np.column_stack([weighting.weights, weighting.alpha, weighting.by_count]).astype(np.float32)
        # With more batches than anchors, a batch shifts the m of all anchors alike.
        by_pair = n_batches <= n_anchors

        def moments(own: slice) -> Sums:
            genes, factors = side.genes[:, own], np.exp(np.clip(side.batch_effects[:, own], *LOG_MEAN_RANGE))
            means = np.exp(np.clip(anchors @ genes, *LOG_MEAN_RANGE)) * by_gene[own, 0]
            with_ones, pooled = np.vstack([genes, np.ones_like(genes[:1])]).T, means * factors.mean(axis=0)
            profiles = factors[:, None] * (means if by_pair else means.mean(axis=0))
            return {
                "totals": factors @ means.T,
                "first": (profiles.reshape(-1, len(with_ones)) @ with_ones).reshape(n_batches, -1, width + 1),
                "pooled": pooled @ with_ones,
                "second": pooled @ products_of(genes).T,
            }

        sums = reduce(add_into, problem.source.runtime.map(moments, gene_ranges(len(side.gene_ids))), Sums())
        means, common, centre = (
            each[..., :-1] / each[..., -1:] for each in (sums["first"], sums["first"].mean(axis=0), sums["pooled"])
        )
        second = unpacked(sums["second"] / sums["pooled"][:, -1:], width)
        tables = (
            np.log(sums["totals"]),
            (means - common).astype(np.float32) + centre.astype(np.float32),
            centre,
            second,
            second - centre[:, None] * centre[..., None],
            by_gene,
        )
        slots = np.where(taken, np.cumsum(taken) - 1, -np.cumsum(~taken)).astype(np.int32)
        panels = as_panels(side.genes.T, np.float32)
        return cls(modality, side, slots, panels, anchors, *(plain(table, np.float32) for table in tables))

    def split(self, block: Block) -> tuple[Block, Block]:
        """The other columns, and the light ones. Only the former have layers, since light genes are unweighted."""
        indptr, n_light = np.zeros((2, block.n_rows + 1), np.int64), len(self.side.gene_ids)
        indices, data = (np.empty((2, len(block.data) + 1), dtype) for dtype in (np.int32, np.float32))
        _split(*block.csr, plain(self.slots), indptr, indices, data)
        rest, light = (
            Block(indptr[kind], indices[kind, : indptr[kind, -1]], data[kind, : indptr[kind, -1]], n_cols)
            for kind, n_cols in enumerate((block.n_cols - n_light, n_light))
        )
        return replace(rest, layers={name: self.split(layer)[0] for name, layer in block.layers.items()}), light

    def near_anchors(self, block: Block, rows: Rows, cells: np.ndarray, anchor: np.ndarray) -> _Terms:
        """By cell: the expanded loss, the summed means, the mean of g under them, and Σ y g."""
        loss, total, mean = np.empty(len(cells)), np.empty(len(cells)), np.empty_like(cells)
        inputs = (rows["batch"], rows["offset"], self.side.batch_effects, self.by_gene)
        weighted, scratch = np.empty_like(block.data), np.empty(block.n_cols, np.float32)
        _constant_terms(*block.csr, *plain_fields(inputs), scratch, weighted, loss)
        counts = times(replace(block, data=weighted), self.panels, cells.shape[1])
        tables = (self.anchors, self.log_totals, self.means, self.covariances)
        _expand(cells, anchor, *plain_fields((*inputs[:2], *tables)), total, mean)
        return loss + (total - np.einsum("ij,ij->i", counts, cells)), total, mean, counts

    def exactly(self, block: Block, rows: Rows, cells: np.ndarray, _anchor: np.ndarray) -> _Terms:
        """The same with the exact loss, gradient and summed curvature, from a visit to every entry."""
        side, sums, gradient = self.side, np.zeros((3, len(cells))), np.zeros_like(cells)
        inputs = (rows["batch"], rows["offset"], side.genes, side.batch_effects, 1 / side.dispersion)
        scratch = (
            np.empty((2, _TILE_CELLS, _TILE_GENES), np.float32),
            np.zeros((4, _TILE_GENES), np.float32),
            block.indptr[:-1].copy(),
        )
        address = side.likelihood.ranges[0][1].address
        _exact_terms(*block.csr, np.log(block.data), cells, *plain_fields(inputs), address, *scratch, sums, gradient)
        # A count less its score is the Poisson mean, and plays that part for the negative binomial too.
        mean = times(block, self.panels, cells.shape[1]) - gradient
        mean /= np.maximum(sums[1], 1e-20).astype(np.float32)[:, None]
        return sums[0], sums[2], mean, gradient + sums[2, :, None].astype(np.float32) * mean


LightBlocks = list[tuple[Expansion, Block]]


def expand(problem: Problem, state: State, whole: GeneSide, is_light: np.ndarray) -> list[Expansion]:
    """One for each modality that has light genes."""
    expansions, left = [], np.arange(problem.n_genes)
    for index, part in enumerate(problem.modalities(state.layout)):
        taken = is_light[left] & (left >= part.columns.start) & (left < part.columns.stop)
        if taken.any():
            side = replace(whole.only(left[taken]), likelihood=part.likelihood, weighted=False)
            expansions.append(Expansion.of(problem, state, index, side, taken))
            left = left[~taken]
    return expansions


def light_loss(
    light: LightBlocks, rows: Rows, cells: np.ndarray, anchor: np.ndarray, size: int, *, exact: bool = False
) -> LightLoss:
    """With derivatives in the last `size` columns. An `exact` one is expanded round each cell itself."""
    (n, width), shares = cells.shape, shares_of(rows) * (rows["weight"] > 0)[:, None]
    losses, totals = np.zeros(n), np.zeros((len(light), n))
    pulls, means = np.zeros((n, size), np.float32), np.zeros((len(light), n, size), np.float32)
    for at, (expansion, block) in enumerate(light):
        loss, total, mean, counts = (expansion.exactly if exact else expansion.near_anchors)(block, rows, cells, anchor)
        share = shares[:, expansion.modality]
        losses += share * loss
        pulls += share[:, None] * counts[:, width - size :]
        totals[at], means[at] = share * total, mean[:, width - size :]
    return LightLoss(anchor, losses, totals, pulls, means)


@exact_kernel
def _split(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, slots: np.ndarray,
    new_indptr: np.ndarray, new_indices: np.ndarray, new_data: np.ndarray,
) -> None:  # fmt: skip
    heavy = light = 0
    for i in range(len(indptr) - 1):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            slot = slots[np.uint32(indices[p])]
            # Writing to both and advancing one avoids a branch that cannot be predicted.
            new_indices[0, np.uint64(heavy)], new_data[0, np.uint64(heavy)] = ~slot, data[p]
            new_indices[1, np.uint64(light)], new_data[1, np.uint64(light)] = slot, data[p]
            heavy, light = heavy + (slot < 0), light + (slot >= 0)
        new_indptr[0, i + 1], new_indptr[1, i + 1] = heavy, light


@loop_kernel
def _constant_terms(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, batch: np.ndarray, offset: np.ndarray,
    effects: np.ndarray, by_gene: np.ndarray, alpha: np.ndarray, weighted: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """The weighted counts, and each cell's loss but for its summed means and zᵀ Σ y g. `alpha` is scratch space."""
    for i in range(len(out)):
        total, values, genes = f32(0), data[indptr[i] : indptr[i + 1]], indices[indptr[i] : indptr[i + 1]]
        own, shift = weighted[indptr[i] : indptr[i + 1]], offset[i]
        for p in range(len(values)):
            j = np.uint32(genes[p])
            own[p], alpha[p] = values[p] * by_gene[j, 0], by_gene[j, 1]
            total += values[p] * by_gene[j, 2] - own[p] * (effects[batch[i], j] + shift)
        for p in range(len(values)):
            y, excess = values[p], alpha[p] * values[p]
            total += y * fast_log(y) - (y + f32(1) / alpha[p]) * fast_log1p(f32(1) + excess, excess)
        out[i] = total


@loop_kernel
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


@loop_kernel
def _exact_terms(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, logs: np.ndarray, cells: np.ndarray, batch: np.ndarray,
    offset: np.ndarray, genes: np.ndarray, effects: np.ndarray, precision: np.ndarray, terms: int,
    tile: np.ndarray, rows: np.ndarray, cursors: np.ndarray, sums: np.ndarray, gradient: np.ndarray,
) -> None:  # fmt: skip
    """Add each cell's loss, Σ (y − score) and curvature to `sums`, and Σ score · g to `gradient`."""
    y, log_y, loss, weight = rows[0], rows[1], rows[2], rows[3]
    for top in range(0, len(cells), _TILE_CELLS):
        n = min(_TILE_CELLS, len(cells) - top)
        for left in range(0, genes.shape[1], _TILE_GENES):
            m = min(_TILE_GENES, genes.shape[1] - left)
            gemm(cells[top : top + n], False, genes[:, left : left + m], False, 0.0, tile[0, :n, :m])
            for i in range(top, top + n):
                eta, score, own, shift = tile[0, i - top], tile[1, i - top], effects[batch[i], left:], offset[i]
                for j in range(m):
                    eta[j], y[j] = eta[j] + own[j] + shift, 0
                p = cursors[i]
                while p < indptr[i + 1] and indices[p] < left + m:
                    y[np.uint32(indices[p] - left)], log_y[np.uint32(indices[p] - left)] = data[p], logs[p]
                    p += 1
                cursors[i] = p
                call_on_vectors(terms, m, (eta, y, log_y, precision[left:], y, loss, score, weight))
                summed, expected, curvature = f32(0), f32(0), f32(0)
                for j in range(m):
                    summed += loss[j]
                    expected += y[j] - score[j]
                    curvature += weight[j]
                sums[0, i] += summed
                sums[1, i] += expected
                sums[2, i] += curvature
            gemm(tile[1, :n, :m], False, genes[:, left : left + m], True, 1.0, gradient[top : top + n])
