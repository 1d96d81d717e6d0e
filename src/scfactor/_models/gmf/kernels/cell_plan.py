"""What a sweep asks of the cells, the tables that make their Newton steps cheap, and the call of the kernel."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, Rows
from scfactor._engine.jit import plain, plain_fields
from scfactor._engine.simd import WIDTH, aligned_zeros
from scfactor._models.gmf.kernels.anchors import Placement
from scfactor._models.gmf.kernels.cell_kernel import CellPlan, GeneSums, LightLoss, Scratch, sweep_block
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.packed import packed, products_of
from scfactor._models.gmf.kernels.tiles import thread_tile, tile_height

_MAX_RISE = 6.0
# A cell that has not converged after so many steps is unlike its anchor, and gets its own Hessian.
_SHARED_STEPS = 6
# Below this many genes or free columns, a cell's own Hessian costs little more than its gradient.
_LEAST_GENES_TO_SHARE, _LEAST_COLUMNS_TO_SHARE = 100, 6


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
CONVERGED = Effort(200, 2e-3)
PRECISE = Effort(200, 1e-5)


def sharing_pays(n_genes: int, n_columns: int) -> bool:
    return n_genes >= _LEAST_GENES_TO_SHARE and n_columns >= _LEAST_COLUMNS_TO_SHARE


def cell_plan(
    side: GeneSide,
    ridge: np.ndarray,
    effort: Effort,
    diagonal: bool,
    anchors: np.ndarray | None,
    light_moments: tuple[np.ndarray, np.ndarray] | None,
    emphasis: np.ndarray,
) -> CellPlan:
    """`light_moments` are, by modality, each anchor's second moments and covariances of the light genes' parameters.

    `emphasis` is each gene's weight in the likelihood.
    """
    ridge = ridge if effort.max_steps else ridge[:0]
    size, n_genes = len(ridge), side.genes.shape[1]
    free = slice(len(side.genes) - size, None)
    basis, shares = side.genes[free], anchors is not None and not diagonal and sharing_pays(n_genes, size)
    products = np.square(basis) if diagonal else products_of(basis)
    shared, light_hessians = np.empty((0, len(products)), np.float32), np.empty((0, 0, len(products)), np.float32)
    covariances = np.empty((0, 0, size, size), np.float32)
    if shares:
        eta = anchors @ side.genes
        weights = side.likelihood.terms(eta, side.likelihood.mean(eta), side.dispersion)[2] * emphasis
        shared = weights / np.maximum(weights.sum(axis=1, keepdims=True), np.float32(1e-30)) @ products.T
    if light_moments is not None:
        second, covariances = (plain(each[..., free, free], np.float32) for each in light_moments)
        light_hessians = np.array([own.diagonal(0, 1, 2) if diagonal else packed(own) for own in second])
    shared_steps = _SHARED_STEPS * shares
    return CellPlan(
        basis.T.copy(),
        products.T[: n_genes if effort.max_steps > shared_steps else 0].copy(),
        shared,
        light_hessians,
        covariances,
        ridge=plain(ridge, np.float64),
        max_steps=effort.max_steps,
        shared_steps=shared_steps,
        tolerance=float(effort.tolerance),
        max_rise=_MAX_RISE if side.likelihood.unitless else math.inf,
    )


def outlier_plan(whole: GeneSide, plan: CellPlan, cells: np.ndarray, shares: np.ndarray | None) -> CellPlan:
    """For a few cells and all genes. Each is its own anchor, which needs no table of all genes' products."""
    basis, hessians = whole.genes[len(whole.genes) - len(plan.ridge) :], []
    for index, cell in enumerate(cells):
        eta = cell @ whole.genes
        weights = whole.likelihood.terms(eta, whole.likelihood.mean(eta), whole.dispersion)[2]
        if shares is not None:
            for share, (own, _) in zip(shares[index], whole.likelihood.ranges, strict=True):
                weights[own] *= share
        hessians.append((basis * (weights / weights.sum())) @ basis.T)
    return plan._replace(
        basis=basis.T.copy(),
        products=plan.products[:0],
        shared_hessians=packed(np.array(hessians)),
        light_hessians=plan.light_hessians[:0],
        max_steps=_SHARED_STEPS,
        shared_steps=_SHARED_STEPS,
    )


def no_light_loss(anchor: np.ndarray, size: int) -> LightLoss:
    n = len(anchor)
    return LightLoss(
        anchor, np.zeros(n), np.zeros((0, n)), np.zeros((n, size), np.float32), np.zeros((0, n, size), np.float32)
    )


def gene_sums(
    n_genes: int,
    rows: Rows,
    local_batch: np.ndarray,
    size: int = 0,
    n_products: int = 0,
    n_batches: int = 0,
    noise: bool = False,
) -> GeneSums:
    return GeneSums(
        gradient=np.zeros((size, n_genes)),
        hessian=np.zeros((n_products, n_genes), np.float32),
        batch=np.zeros((n_batches, 2, n_genes)),
        noise=np.zeros((3 * noise, n_genes), np.float32),
        local_batch=local_batch,
        importance=rows["importance"] * (rows["weight"] > 0),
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
    sums = sums or gene_sums(n_genes, rows, np.zeros(0, np.int64))
    n_products, n_gene_columns = plan.products.shape[1], len(sums.gradient)
    scratch = Scratch(
        tile=thread_tile(height, n_genes),
        rows=np.empty((2, n_genes), np.float32),
        by_cell=np.zeros((3, height, size), np.float32),
        decrements=np.zeros(height),
        active=np.empty(height, np.int64),
        bends=np.empty((len(light.total), size), np.float32),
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
