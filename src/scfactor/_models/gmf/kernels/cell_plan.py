"""What a sweep asks of the cells, the tables that make their Newton steps cheap, and the call of the kernel."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, Rows
from scfactor._engine.jit import plain, plain_fields
from scfactor._engine.products import as_panels
from scfactor._engine.simd import WIDTH, aligned_zeros
from scfactor._models.gmf.kernels.anchors import Placement
from scfactor._models.gmf.kernels.cell_kernel import NEGLIGIBLE, CellPlan, GeneSums, LightLoss, Scratch, sweep_block
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.light_cells import Expansion
from scfactor._models.gmf.kernels.packed import packed, products_of
from scfactor._models.gmf.kernels.tiles import thread_tile, tile_height
from scfactor._models.gmf.model.problem import Problem, State, mass_of, shares_of

MAX_CHANGE = 6.0
"""The most that a step of a cell may raise an η without units, or a step of a gene lower that of a count."""
SHARED_STEPS = 6
"""A cell that has not converged after so many steps is unlike its anchor, and gets its own Hessian."""
# Below this many cells, genes or free columns, an anchor's Hessian saves too little.
_LEAST_SIZE_TO_SHARE, _LEAST_COLUMNS_TO_SHARE = 100, 6
# So many give a Hessian that is good enough to step by.
_GENES_PER_COLUMN = 64


class Effort(NamedTuple):
    """How far a sweep takes each cell."""

    max_steps: int
    tolerance: float = 0.0
    """On the Newton decrement, in nats."""
    exact: bool = False
    """Whether the cells must end at the optimum of the exact loss, also where zeros are skipped."""
    near: bool = False
    """Whether the last sweep left them close to it."""
    placement: Placement | None = None
    """Where the cells start, if not from their present values."""


FROZEN = Effort(0)
ONE_STEP = Effort(1)
ROUGH = Effort(30, 1.0)
CONVERGED = Effort(200, NEGLIGIBLE)
PRECISE = Effort(200, 1e-5)


def shares_hessians(problem: Problem, state: State, n_genes: int, effort: Effort, diagonal: bool) -> bool:
    """Whether the cells take their first steps under their anchors' Hessians of so many genes."""
    are_alike = problem.is_complete and not problem.has_weight_layer
    pays = min(problem.n_active, n_genes) >= _LEAST_SIZE_TO_SHARE
    pays &= len(state.cell_ridge(problem)) >= _LEAST_COLUMNS_TO_SHARE
    return are_alike and pays and effort.max_steps > 0 and not diagonal


def cell_plan(
    problem: Problem, state: State, side: GeneSide, expansions: list[Expansion], effort: Effort, diagonal: bool
) -> CellPlan:
    """`side` is of the heavy genes."""
    ridge = state.cell_ridge(problem)[: None if effort.max_steps else 0]
    n_genes, free = len(side.gene_ids), slice(len(side.genes) - len(ridge), None)
    basis, shared_steps = side.genes[free], 0
    products = np.square(basis) if diagonal else products_of(basis)
    shared = np.empty((0, len(products)), np.float32)
    if shares_hessians(problem, state, n_genes, effort, diagonal):
        weights = side.weights(state.anchors @ side.genes)
        weights *= problem.spread(problem.mean_shares).astype(np.float32)[side.gene_ids]
        shared = weights / np.maximum(weights.sum(axis=1, keepdims=True), np.float32(1e-30)) @ products.T
        shared_steps = SHARED_STEPS
    seconds = [each.second_moments[:, free, free] for each in expansions]
    covariances = [as_panels(np.concatenate(each.covariances[:, free, free]), np.float32) for each in expansions]
    return CellPlan(
        basis.T.copy(),
        products.T[: n_genes if effort.max_steps > shared_steps else 0].copy(),
        shared,
        np.array([own.diagonal(0, 1, 2) if diagonal else packed(own) for own in seconds], np.float32, ndmin=3),
        np.array(covariances, np.float32, ndmin=4),
        ridge=plain(ridge, np.float64),
        max_steps=effort.max_steps,
        shared_steps=shared_steps,
        tolerance=float(effort.tolerance),
        max_rise=MAX_CHANGE if side.likelihood.unitless else math.inf,
    )


def outlier_plan(whole: GeneSide, plan: CellPlan, cells: np.ndarray, rows: Rows) -> CellPlan:
    """For a few cells and all genes. Each is its own anchor, with the Hessian of genes drawn by their weights."""
    basis, hessians = whole.genes[len(whole.genes) - len(plan.ridge) :].T.copy(), []
    quantiles = (np.arange(n_drawn := _GENES_PER_COLUMN * len(plan.ridge)) + 0.5) / n_drawn
    for cell, shares in zip(cells, shares_of(rows), strict=True):
        weights = whole.weights(cell @ whole.genes)
        for share, (own, _) in zip(shares, whole.likelihood.ranges, strict=True):
            weights[own] *= share
        totals = np.cumsum(weights, dtype=float)
        drawn = basis.take(np.searchsorted(totals, quantiles * totals[-1]), axis=0, mode="clip")
        hessians.append(drawn.T @ drawn / n_drawn)
    return plan._replace(
        basis=basis,
        products=plan.products[:0],
        shared_hessians=packed(np.array(hessians)),
        max_steps=SHARED_STEPS,
        shared_steps=SHARED_STEPS,
    )


class Wanted(NamedTuple):
    """The sums over cells that the genes need of a sweep."""

    n_columns: int = 0
    """Of their gradient."""
    n_products: int = 0
    """Of their packed Hessians."""
    batch_sums: bool = False
    noise: bool = False

    def zeros(self, n_genes: int, rows: Rows, local_batch: np.ndarray) -> GeneSums:
        return GeneSums(
            gradient=np.zeros((self.n_columns, n_genes)),
            hessian=np.zeros((self.n_products, n_genes), np.float32),
            batch=np.zeros((local_batch.max() + 1 if self.batch_sums else 0, 2, n_genes)),
            noise=np.zeros((3 * self.noise, n_genes), np.float32),
            local_batch=local_batch,
            importance=mass_of(rows),
        )


def step_cells(
    block: Block,
    rows: Rows,
    side: GeneSide,
    plan: CellPlan,
    light: LightLoss,
    cells: np.ndarray,
    sums: GeneSums | None = None,
) -> np.ndarray:
    """Change `cells`, `light` and `sums` in place, and return the kernel's rows of results."""
    n_genes, size, height = block.n_cols, len(plan.ridge), tile_height(block.n_cols)
    sums = sums or Wanted().zeros(n_genes, rows, np.zeros(0, np.int64))
    n_products, n_gene_columns = plan.products.shape[1], len(sums.gradient)
    scratch = Scratch(
        tile=thread_tile(height, n_genes),
        rows=np.empty((2, n_genes), np.float32),
        by_cell=np.zeros((3, height, size), np.float32),
        decrements=np.zeros(height),
        active=np.empty(height, np.int64),
        bends=np.empty((len(light.total), size + -size % WIDTH), np.float32),
        rates=np.empty((len(light.total), 3)),
        cell_hessians=np.empty((height, n_products), np.float32),
        factors=aligned_zeros((n_products, WIDTH), np.float32),
        lanes=aligned_zeros((2, size, WIDTH), np.float32),
        columns=np.empty((2, n_gene_columns, height), np.float32),
        gene_products=np.empty((len(sums.hessian), height), np.float32),
        gene_gradient=np.empty((n_gene_columns, n_genes), np.float32),
    )
    out = np.zeros((4, block.n_rows))
    sweep_block(side.tile_input(block, rows), plain_fields(plan), light, sums, scratch, cells, out)
    return out
