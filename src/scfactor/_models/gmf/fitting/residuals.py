"""The residuals of the design, as a matrix whose SVD starts a fit. The problem is a sample in memory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from scfactor._engine import Block, Partial, Rows
from scfactor._engine.products import as_panels, times, transposed_times
from scfactor._engine.resources import require_memory
from scfactor._models.design import group_means, group_sums
from scfactor._models.gmf.kernels.dense import GeneSide, dense_tiles, residuals
from scfactor._models.gmf.kernels.noise import stored_means
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.svd import Operator

# The paper's perturbed link moves values on the edge of the support inside it.
_INSIDE = {"counts": (0.1, np.inf), "proportions": (0.05, 0.95)}


def residual_operator(problem: Problem, state: State, kind: str) -> Operator:
    """`kind` is "deviance", "pearson" or "link"."""
    if problem.skips_zeros and kind != "link":
        return _sparse_operator(problem, state, kind)
    require_memory(4.0 * problem.n_cells * problem.n_genes, "The start's residuals", "Choose fewer genes.")
    shared = (GeneSide.of(problem, state), kind)
    matrix = problem.source.map_reduce(_residual_block, shared, {**problem.rows, "cells": state.cells})["residuals"]
    if kind == "link":
        _remove_design(matrix, problem, state)
    return Operator.dense(matrix, problem.source.runtime)


def _sparse_operator(problem: Problem, state: State, kind: str) -> Operator:
    """A zero's residual is about −√μ times a constant, so within a batch the zeros are a matrix of rank one.

    The stored values are exact, as their differences from that matrix.
    """
    side, runtime, layout = GeneSide.of(problem, state), problem.source.runtime, state.layout
    typical, batch = np.average(state.cells, axis=0, weights=problem.mass), problem.rows["batch"]
    depth = problem.rows["offset"] + (state.cells[:, layout.z.start] if layout.cell_intercept else 0)
    level = np.average(depth, weights=problem.mass)
    typical[layout.z.start : layout.z.start + layout.cell_intercept] = 0
    by_cell = (np.exp((depth - level) / 2) * (problem.mass > 0)).astype(np.float32)
    means = problem.likelihood.mean(state.genes @ typical + state.batch_effects + level)
    by_gene = -_residuals(side, kind, np.zeros_like(means), means, side.dispersion).astype(np.float32)
    rows = {**problem.rows, "cells": state.cells, "by_cell": by_cell}
    blocks: list[Block] = problem.source.map_reduce(_stored_residuals, (side, kind, by_gene), rows)["blocks"]

    def product(block: Block, panels: np.ndarray, of_zeros: np.ndarray) -> np.ndarray:
        own = slice(block.start, block.start + block.n_rows)
        return times(block, panels, of_zeros.shape[1]) - by_cell[own, None] * of_zeros[batch[own]]

    def forward(basis: np.ndarray) -> np.ndarray:
        panels, of_zeros = as_panels(basis, np.float32), by_gene @ basis
        return np.vstack(list(runtime.map(lambda block: product(block, panels, of_zeros), blocks)))

    def gram_times(basis: np.ndarray) -> np.ndarray:
        panels, of_zeros = as_panels(basis, np.float32), by_gene @ basis

        def both(block: Block) -> tuple[np.ndarray, np.ndarray]:
            own, image = slice(block.start, block.start + block.n_rows), product(block, panels, of_zeros)
            return transposed_times(block, image, np.float32), group_sums(image, batch[own], len(by_gene), by_cell[own])

        total, by_batch = np.zeros(basis.shape), np.zeros(of_zeros.shape)
        for stored, sums in runtime.map(both, blocks):
            total += stored
            by_batch += sums
        return total - by_gene.T @ by_batch

    return Operator(problem.n_genes, forward, gram_times)


def _residuals(side: GeneSide, kind: str, y: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    if kind == "pearson":
        return (y - mean) / np.sqrt(side.likelihood.variance(mean, dispersion))
    return np.copysign(np.sqrt(2 * np.maximum(side.likelihood.terms(np.log(mean), y, dispersion)[0], 0)), y - mean)


def _stored_residuals(block: Block, rows: Rows, shared: tuple[GeneSide, str, np.ndarray]) -> Partial:
    side, kind, by_gene = shared
    lengths = np.diff(block.indptr)
    values = _residuals(side, kind, block.data, stored_means(block, rows, side), side.dispersion[block.indices])
    places = block.indices + np.repeat(rows["batch"].astype(np.int64) * block.n_cols, lengths)
    values += np.repeat(rows["by_cell"], lengths) * by_gene.ravel()[places]
    return Partial({"blocks": [replace(block, data=values)]})


def _residual_block(block: Block, rows: Rows, shared: tuple[GeneSide, str]) -> Partial:
    side, kind = shared
    out = np.empty((block.n_rows, block.n_cols), np.float32)
    for tile in dense_tiles(block, rows, side):
        if kind == "link":
            low, high = _INSIDE.get(side.likelihood.ranges[0][1].family.support, (-np.inf, np.inf))
            gap = side.likelihood.predictor(np.clip(tile.y, low, high)) - tile.eta
            out[tile.rows] = gap if tile.prior is None else gap * (tile.prior > 0)
        else:
            out[tile.rows] = residuals(tile, side, kind)
    return Partial(rows={"residuals": out})


def _remove_design(matrix: np.ndarray, problem: Problem, state: State) -> None:
    """Leave the least-squares residuals of X, batches included, and then of Z."""
    layout, batch = state.layout, problem.rows["batch"]
    x, z = state.cells[:, layout.x], state.genes[:, layout.z].astype(np.float32)
    if layout.gene_intercept:
        matrix -= group_means(matrix, batch, problem.n_batches).astype(np.float32)[batch]
    matrix -= x @ (np.linalg.pinv(x) @ matrix)
    matrix -= (matrix @ z) @ np.linalg.pinv(z)
