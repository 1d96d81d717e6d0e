"""Start values: the design alone, then factors from the SVD of its residuals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from scfactor._engine import Block, Partial, Rows
from scfactor._engine.products import as_panels, times, transposed_times
from scfactor._engine.resources import require_memory
from scfactor._engine.simd import WIDTH
from scfactor._engine.summary import Summary
from scfactor._models.design import group_means, group_sums
from scfactor._models.gmf.fitting.descent import DIAGONAL_STEP, alternate
from scfactor._models.gmf.fitting.gene_step import GeneSystems, Move, capped, newton_move
from scfactor._models.gmf.fitting.tuning import Tuner
from scfactor._models.gmf.kernels.cell_plan import FROZEN
from scfactor._models.gmf.kernels.dense import GeneSide, dense_tiles, residuals
from scfactor._models.gmf.kernels.heavy import renew_heavy
from scfactor._models.gmf.kernels.light_genes import stored_means
from scfactor._models.gmf.kernels.sweep import sweep
from scfactor._models.gmf.model.gauge import rebalance
from scfactor._models.gmf.model.modalities import separated
from scfactor._models.gmf.model.problem import Layout, Problem, State
from scfactor._models.svd import SPARE_VECTORS, Operator, leading_svd

# The residuals that each start decomposes.
INITS = {"glm_svd": "deviance", "glm_svd_pearson": "pearson", "ols_svd": "link", "random": None}
# A step of the SVD costs a fraction of a sweep, and does as much for the weak components.
POWER_STEPS = 4
# The factors could copy a small modality, whose scale would then fall without end.
_LEAST_JOINT_SCALE = 1e-3
# The paper's perturbed link moves values on the edge of the support inside it.
_INSIDE = {"counts": (0.1, np.inf), "proportions": (0.05, 0.95)}


def design_only(
    problem: Problem, summary: Summary, layout: Layout, x: np.ndarray, z: np.ndarray, offsets: Summary | None
) -> State:
    """Rank 0, from sums alone: each gene's mean in each batch and, under the log link, each cell's total.

    `offsets` summarises the offset layer, if there is one.
    """
    likelihood, batch, active = problem.likelihood.ranges[0][1], problem.rows["batch"], problem.rows["weight"] > 0
    n_cells, n_genes = problem.n_cells, problem.n_genes
    cells, genes = np.zeros((n_cells, layout.width), np.float32), np.zeros((n_genes, layout.width))
    cells[:, layout.x], genes[:, layout.z] = x, z
    cell_offset = problem.rows["offset"] if offsets is None else offsets.cell_sums / n_genes
    level = float(cell_offset[active].mean())
    gene_offset = level if offsets is None else offsets.gene_sums / n_cells
    multiplies = likelihood.link_name == "log" and likelihood.family.support != "real"
    exposure = np.exp(np.clip(cell_offset - level, -30, 30), dtype=float) if multiplies else np.ones(n_cells)
    if layout.cell_intercept:
        # A proportion's logarithm must stay negative, so its start keeps clear of the cells' totals.
        by_total = multiplies and likelihood.family.support != "proportions"
        exposure = (
            np.maximum(summary.cell_sums / summary.cell_sums[active].mean(), 1e-8) if by_total else np.ones(n_cells)
        )
        cells[:, layout.z.start] = np.log(exposure) + level - cell_offset
    observed = np.maximum(n_cells - summary.gene_missing, 1) / np.sum(~summary.unseen_cells)
    sizes = np.bincount(batch, exposure * active, problem.n_batches)[:, None] * observed
    pooled, effects = summary.gene_sums / sizes.sum(axis=0), np.zeros((problem.n_batches, n_genes))
    if layout.gene_intercept:
        # Half a made-up count, or one cell, at the pooled mean keeps the effect finite where a batch lacks a gene.
        extra = 0.5 / np.maximum(pooled, 0.5 / sizes.mean(axis=0)) if likelihood.is_log_counts else 1.0
        effects = likelihood.predictor((summary.batch_sums + extra * pooled) / (sizes + extra)) - gene_offset
        genes[:, 0] = effects.mean(axis=0)
        effects -= genes[:, 0]
    elif layout.cell_intercept:
        cells[:, layout.z.start] += likelihood.predictor(pooled.mean()) - level
    return State(layout, cells, genes, effects, np.ones(n_genes), 0.0, np.ones(n_genes), np.zeros(n_genes))


def settle_design(problem: Problem, state: State, tuner: Tuner) -> None:
    """Finish the fit of rank 0 where sums alone cannot give it, and take a first look at the noise."""
    layout, likelihoods = state.layout, [likelihood for _, likelihood in problem.likelihood.ranges]
    if problem.skips_zeros:
        state.curvature = (
            np.exp(np.minimum(state.genes[:, 0], 30)) if layout.gene_intercept else np.ones(problem.n_genes)
        )
        renew_heavy(problem, state, trust_dispersion=False)
    if any(part.family.inflated for part in likelihoods):
        state.inflation = np.zeros(problem.n_genes)
    if not tuner.estimates_noise:
        sweep(problem, state, FROZEN, gene_sums=False)
    elif problem.parts:
        state.least_scale = _LEAST_JOINT_SCALE
    elif likelihoods[0].family.dispersion == "scale":
        # The scale can be anything, and the tolerances of the steps below are in its units.
        Tuner(("common",)).update(problem, state)
        state.least_scale = 1e-5 * float(state.dispersion[0])
    intercepts_only = layout.width == layout.gene_intercept + layout.cell_intercept and layout.gene_intercept
    is_closed = intercepts_only and all(likelihood.is_log_counts for likelihood in likelihoods)
    if not is_closed or problem.weighted or problem.has_offset_layer:
        alternate(problem, state, 4, 1e-2)
    tuner.update(problem, state)


def add_factors(problem: Problem, state: State, rank: int, init: str | np.ndarray, rng: np.random.Generator) -> State:
    """From the state of the design: scores by `init`, or as given, and loadings by a step of regression on them."""
    kind, given = (
        (INITS[init], np.empty((problem.n_cells, 0))) if isinstance(init, str) else ("deviance", init[:, :rank])
    )
    scores = rng.standard_normal((problem.n_cells, rank)) if kind is None else np.zeros((problem.n_cells, rank))
    if kind is not None and given.shape[1] < rank:
        scores = _leading_scores(problem, state, kind, rank, rng)
    scores[:, : given.shape[1]] = given
    scores *= problem.mass[:, None] > 0
    # At this size the penalty lets the loadings grow to a signal as strong as the noise of a whole cell.
    size = np.sqrt(np.maximum(problem.mass @ scores**2, 1e-300))
    scores *= (float(problem.mass.sum()) / max(float(state.curvature.mean()), 1e-60)) ** 0.25 * 2 / size
    state = state.with_factors(scores, np.zeros((problem.n_genes, rank)))
    found = sweep(problem, state, FROZEN, diagonal=True)
    step = newton_move(problem, state, found, GeneSystems.of(problem, state, found))[0]
    step = capped(problem, state, found, step.times(DIAGONAL_STEP))
    gauge = rebalance(problem, state, found.moments, found.batch_moments)
    Move(*gauge.on_genes(*step, state.layout)).add_to(state)
    return state


def _leading_scores(problem: Problem, state: State, kind: str, rank: int, rng: np.random.Generator) -> np.ndarray:
    """Of the residuals. Modalities are decomposed one by one, and then their components together."""
    if not problem.parts:
        n_spare = min(SPARE_VECTORS, 1 + -(rank + 1) % WIDTH)  # spare vectors are not worth another panel
        return leading_svd(_residual_operator(problem, state, kind), rank, rng, POWER_STEPS, n_spare)[0]
    components = [np.zeros((problem.n_cells, rank))]
    for part, alone, own in separated(problem, state):
        left, values, _ = leading_svd(_residual_operator(alone, own, kind), min(rank, alone.n_genes), rng, POWER_STEPS)
        components.append(left * values * np.sqrt(part.tempering))
    return leading_svd(Operator.dense(np.hstack(components), problem.source.runtime), rank, rng)[0]


def _residual_operator(problem: Problem, state: State, kind: str) -> Operator:
    """`kind` is "deviance", "pearson" or "link". The problem is a sample in memory, of one modality."""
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
    by_gene, common = np.empty(state.batch_effects.shape, np.float32), state.genes @ typical + level
    for own, effects in zip(by_gene, state.batch_effects, strict=True):
        means = problem.likelihood.mean(common + effects)
        own[:] = -_residuals(side, kind, np.zeros_like(means), means, side.dispersion)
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

        total, by_batch = np.zeros_like(basis, order="C"), np.zeros_like(of_zeros)
        for stored, sums in runtime.map(both, blocks):
            total += stored
            by_batch += sums
        return total - np.dot(by_gene.T, by_batch)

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
