"""One pass over the cells: fit them to the present loadings, and sum what the next step needs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, GroupSums, Partial, Rows
from scfactor._engine.jit import plain_fields
from scfactor._engine.sums import present_groups
from scfactor._models.design import group_sums
from scfactor._models.gmf.kernels.anchors import Anchors
from scfactor._models.gmf.kernels.cell_kernel import CellPlan, GeneSums, sweep_block
from scfactor._models.gmf.kernels.cell_plan import Effort, cell_plan
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.packed import n_packed
from scfactor._models.gmf.kernels.tiles import thread_tile
from scfactor._models.gmf.model.problem import Layout, Problem, State

_ETA_ROUNDING = 2e-6


@dataclass(frozen=True)
class Sweep:
    """Sums over cells, each counted by its importance."""

    loss: float
    cell_losses: np.ndarray
    cell_information: np.ndarray
    """Each cell's summed Fisher weights."""
    moments: np.ndarray
    """[X | U | Γ]ᵀ [X | U | Γ]."""
    batch_moments: np.ndarray
    """Batches × (1, X, U, Γ)."""
    gradient: np.ndarray
    """Of the log-likelihood: free columns × genes."""
    hessian: np.ndarray
    batch_scores: np.ndarray
    batch_weights: np.ndarray
    baseline_loss: float
    n_unconverged: int


class _Task(NamedTuple):
    side: GeneSide
    layout: Layout
    plan: CellPlan
    anchors: Anchors | None
    diagonal: bool
    gene_sums: bool
    gene_hessians: bool
    batch_sums: bool
    baseline: float | None


def sweep(
    problem: Problem,
    state: State,
    effort: Effort,
    *,
    gene_sums: bool = True,
    gene_hessians: bool = True,
    batch_sums: bool = True,
    diagonal: bool = False,
    baseline: float | None = None,
) -> Sweep:
    """It updates `state.cells` in place. With `diagonal`, all Hessians are only their diagonals.

    `baseline` is a constant η whose loss is wanted too.
    """
    side = GeneSide.of(problem, state)
    plan = cell_plan(side, state.cell_ridge(problem), effort, diagonal, state.curvature)
    task = _Task(
        side, state.layout, plan, effort.anchors, diagonal, gene_sums, gene_sums and gene_hessians, batch_sums, baseline
    )
    found = problem.source.map_reduce(
        _sweep_block, task, {**problem.rows, "cells": state.cells}, {"cells": state.cells}
    )
    batch = found.get("batch", np.zeros((0, 2, problem.n_genes)))
    if batch_sums:
        state.curvature = batch[:, 1].sum(axis=0) / max(found["batch_moments"][:, 0].sum(), 1e-300)
    return Sweep(
        **{
            name: found[name]
            for name in ("loss", "cell_losses", "cell_information", "moments", "batch_moments", "gradient", "hessian")
        },
        batch_scores=batch[:, 0],
        batch_weights=batch[:, 1],
        baseline_loss=found["baseline_loss"],
        n_unconverged=int(found["n_unconverged"]),
    )


def objective(problem: Problem, state: State, found: Sweep) -> float:
    """Half the scaled deviance, plus the penalties."""
    layout = state.layout
    penalty = state.cell_ridge(problem) @ found.moments.diagonal()[layout.cell_free]
    penalty += np.sum(state.gene_ridge(problem) * state.genes[:, layout.gene_free] ** 2)
    penalty += problem.batch_ridge * np.sum(state.batch_effects**2)
    total = found.loss + 0.5 * float(penalty)
    return total if math.isfinite(total) else math.inf


def _rounding_floor(block: Block, side: GeneSide) -> float:
    """The Newton decrement that is left where η is as close as float32 gets, for the deepest cell."""
    counts = replace(block, data=np.nan_to_num(block.data)).to_matrix()
    return _ETA_ROUNDING**2 * float(np.max(counts @ (1 / side.dispersion)))


def _sweep_block(block: Block, rows: Rows, task: _Task) -> Partial:
    side, n_genes = task.side, block.n_cols
    n_batches, height = len(side.batch_effects), task.plan.ridge.shape[1]
    plan = plain_fields(task.plan)
    if side.likelihood.deep and side.likelihood.family.dispersion != "shape" and plan.tolerance:
        plan = plan._replace(tolerance=max(plan.tolerance, _rounding_floor(block, side)))
    present, local = present_groups(rows["batch"])
    size = task.layout.gene_free.stop if task.gene_sums else 0
    mass = rows["importance"] * (rows["weight"] > 0)
    sums = GeneSums(
        gradient=np.zeros((size, n_genes)),
        hessian=np.zeros((n_packed(size, task.diagonal) * task.gene_hessians, n_genes), np.float32),
        batch=np.zeros((len(present) if task.batch_sums else 0, 2, n_genes)),
        local_batch=local,
        importance=mass,
    )
    cells, losses = rows["cells"].copy(), np.empty((2, block.n_rows))
    if task.anchors is not None:
        task.anchors.place(block, rows, cells)
    baseline = math.nan if task.baseline is None else task.baseline
    tile = thread_tile(height, n_genes)
    n_unconverged, baseline_loss = sweep_block(side.tile_input(block, rows), plan, sums, cells, losses, tile, baseline)
    with_ones = np.hstack([np.ones((len(cells), 1)), cells])
    totals = {
        "loss": losses[0] @ mass,
        "baseline_loss": baseline_loss,
        "n_unconverged": n_unconverged,
        "gradient": sums.gradient,
        "hessian": sums.hessian,
        "moments": (with_ones[:, 1:] * mass[:, None]).T @ with_ones[:, 1:],
        "batch_moments": GroupSums(present, group_sums(with_ones, local, len(present), mass), n_batches),
    }
    if task.batch_sums:
        totals["batch"] = GroupSums(present, sums.batch, n_batches)
    return Partial(totals, {"cells": cells, "cell_losses": losses[0], "cell_information": losses[1].astype(np.float32)})
