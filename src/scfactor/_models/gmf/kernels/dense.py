"""From a block and a state to tiles: the kernels' input, and what NumPy code sums over dense views of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, Rows
from scfactor._engine.hashing import row_keys
from scfactor._engine.jit import loop_kernel, plain, plain_fields
from scfactor._engine.simd import call_on_vectors, fast_log
from scfactor._models.gmf.kernels import tiles
from scfactor._models.gmf.model.likelihood import AnyLikelihood
from scfactor._models.gmf.model.problem import Holdout, Problem, State, mass_of

_NO_LAYER = (np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.float32))
_NO_SHARES = np.empty((0, 1), np.float32)


@dataclass(frozen=True)
class GeneSide:
    """What every block needs of the model, in the kernels' types."""

    likelihood: AnyLikelihood
    genes: np.ndarray
    batch_effects: np.ndarray
    dispersion: np.ndarray
    inflation: np.ndarray
    gene_ids: np.ndarray
    holdout: Holdout
    weighted: bool
    unlayered: np.ndarray

    @classmethod
    def of(cls, problem: Problem, state: State, ids: np.ndarray | None = None) -> GeneSide:
        """For all genes, or for blocks that hold only the genes `ids` (ascending)."""
        own, likelihood = (slice(None), problem.likelihood) if ids is None else (ids, problem.likelihood.only(ids))
        inflation = np.zeros(len(state.genes)) if state.inflation is None else state.inflation
        parts = (state.genes[own].T, state.batch_effects[:, own], state.dispersion[own], inflation[own])
        genes, effects, dispersion, inflation = (np.array(part, np.float32, order="C") for part in parts)
        gene_ids = np.arange(len(state.genes), dtype=np.int32)[own]
        weighted = bool(problem.weighted or problem.holdout.width or problem.parts)
        unlayered = np.array(
            [problem.has_weight_layer and not part.has_weight_layer for part in problem.parts], np.float32
        )
        return cls(likelihood, genes, effects, dispersion, inflation, gene_ids, problem.holdout, weighted, unlayered)

    def only(self, ids: np.ndarray) -> GeneSide:
        """For blocks that hold only some of these genes."""
        genes, effects = self.genes.take(ids, axis=1), self.batch_effects.take(ids, axis=1)
        by_gene = {name: getattr(self, name)[ids] for name in ("dispersion", "inflation", "gene_ids")}
        return replace(self, likelihood=self.likelihood.only(ids), genes=genes, batch_effects=effects, **by_gene)

    def weights(self, eta: np.ndarray) -> np.ndarray:
        """The Fisher weights of values that equal their means."""
        return self.likelihood.terms(eta, self.likelihood.mean(eta), self.dispersion)[2]

    def tile_input(self, block: Block, rows: Rows) -> tiles.TileInput:
        seed, start, width = self.holdout
        keys = row_keys(rows["id"], seed).astype(np.uint32) if width else np.empty(0, np.uint32)
        weights, offsets = (
            block.layers[name].csr if name in block.layers else _NO_LAYER for name in ("weights", "offset")
        )
        ranges = self.likelihood.ranges
        terms, ends = np.array([(part.address, own.indices(block.n_cols)[1]) for own, part in ranges]).T
        data = tiles.TileInput(
            block.csr, weights, offsets, rows["weight"], rows["offset"], rows["batch"], keys, self.gene_ids,
            round(start * 2**32), round(width * 2**32), self.weighted or not rows["weight"].all(),
            self.genes, self.batch_effects, 1 / self.dispersion, self.inflation,
            terms, ends, rows.get("shares", _NO_SHARES), self.unlayered,
        )  # fmt: skip
        return plain_fields(data)


class DenseTile(NamedTuple):
    """Cells × genes views that hold until the next tile. Missing entries have zero `prior`."""

    rows: slice
    y: np.ndarray
    prior: np.ndarray | None
    eta: np.ndarray
    loss: np.ndarray
    score: np.ndarray
    weight: np.ndarray


def dense_tiles(block: Block, rows: Rows, side: GeneSide, height: int | None = None) -> Iterator[DenseTile]:
    """The model at `rows["cells"]`, one tile after another."""
    data, cells = side.tile_input(block, rows), plain(rows["cells"], np.float32)
    height = height or int(np.clip(2**17 // block.n_cols, 16, 512))
    tile = tiles.thread_tile(height, block.n_cols)
    for first in range(0, block.n_rows, height):
        n = min(height, block.n_rows - first)
        tiles.evaluate_rows(data, cells, first, n, tile)
        y, _, prior, eta, score, weight, loss = tile[: tiles.GATHERED, :n]
        yield DenseTile(slice(first, first + n), y, prior if data.weighted else None, eta, loss, score, weight)


def residuals(tile: DenseTile, side: GeneSide, kind: str) -> np.ndarray:
    """Deviance or Pearson residuals, scaled by the dispersion; 0 where an entry is missing."""
    mean = side.likelihood.mean(tile.eta)
    if kind == "deviance":
        return np.copysign(np.sqrt(2 * np.maximum(tile.loss, 0)), tile.y - mean)
    precision = 1 / np.maximum(side.likelihood.variance(mean, side.dispersion), 1e-36)
    return (tile.y - mean) * np.sqrt(precision if tile.prior is None else precision * tile.prior)


def tile_moments(tile: DenseTile, side: GeneSide, mass: np.ndarray) -> np.ndarray:
    """By gene: the entries' count and their Fisher weight, then three sums for the estimate of the dispersion.

    They are Σ ω (y − μ)², Σ ω μ and Σ ω μ² with ω = (1 + αμ)⁻² for the negative binomial, and for a scale
    Σ (y − μ)² / V(μ) and two zeros.
    """
    sums = np.zeros((5, len(side.gene_ids)))
    sums[0], sums[1] = mass.sum() if tile.prior is None else mass @ (tile.prior > 0), mass @ tile.weight
    for own, likelihood in side.likelihood.ranges:
        y, mean = tile.y[:, own], likelihood.mean(tile.eta[:, own])
        if likelihood.family.dispersion == "shape":
            damping = 1 / (1 + side.dispersion[own] * mean)
            error, damped = (y - mean) * damping, mean * damping
            terms = [error * error, damped * damping, damped * damped]
        else:
            mean = mean.astype(float)
            terms = [(y - mean) ** 2 / np.maximum(likelihood.variance(mean, np.ones(1)), 1e-300)]
        for row, term in enumerate(terms, 2):
            sums[row, own] = mass @ (term if tile.prior is None else term * tile.prior[:, own])
    return sums


def constant_loss(block: Block, rows: Rows, side: GeneSide, baseline: np.ndarray) -> float:
    """The loss if every entry has its gene's η in `baseline`, which covers all genes of the problem."""
    eta = baseline[side.gene_ids].astype(np.float32)
    mass, likelihood = mass_of(rows), side.likelihood
    if side.weighted:
        flat = replace(side, genes=side.genes[:0], batch_effects=np.tile(eta, (len(side.batch_effects), 1)))
        rows = {**rows, "cells": np.empty((block.n_rows, 0), np.float32), "offset": np.zeros_like(rows["offset"])}
        block = replace(block, layers={name: layer for name, layer in block.layers.items() if name != "offset"})
        return float(
            sum(mass[tile.rows] @ tile.loss.sum(axis=1, dtype=float) for tile in dense_tiles(block, rows, flat))
        )
    zeros = likelihood.terms(eta, np.zeros(block.n_cols), side.dispersion, side.inflation)[0]
    if not likelihood.is_log_counts:  # the loss of a zero may be infinite, and then none occurs
        zeros[np.bincount(block.indices, minlength=block.n_cols) == block.n_rows] = 0
    by_cell, lengths = np.empty(block.n_rows), np.diff(block.indptr)
    by_gene = np.column_stack([eta, 1 / side.dispersion, zeros])
    scratch, address = np.zeros((7, lengths.max(initial=0)), np.float32), likelihood.ranges[0][1].address
    _stored_losses(*block.csr, by_gene, address, scratch, by_cell)
    return float(mass @ (by_cell + zeros.sum(dtype=float)))


@loop_kernel
def _stored_losses(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, by_gene: np.ndarray, terms: int,
    scratch: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """For each row: the loss of its stored values, less that of zeros in their place."""
    eta, log_y, precision, loss = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(len(out)):
        y, genes, total = data[indptr[i] : indptr[i + 1]], indices[indptr[i] : indptr[i + 1]], 0.0
        for p in range(len(y)):
            j = np.uint32(genes[p])
            eta[p], precision[p], total = by_gene[j, 0], by_gene[j, 1], total - by_gene[j, 2]
        for p in range(len(y)):
            log_y[p] = fast_log(y[p])
        call_on_vectors(terms, len(y), (eta, y, log_y, precision, scratch[4], loss, scratch[5], scratch[6]))
        for p in range(len(y)):
            total += loss[p]
        out[i] = total
