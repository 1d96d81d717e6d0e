"""A sweep's work on one block, which may run in another process."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, GroupSums, Partial, Rows, Sums
from scfactor._engine.source import present_groups
from scfactor._models.design import group_sums
from scfactor._models.gmf.kernels.anchors import Assignment
from scfactor._models.gmf.kernels.cell_kernel import GAIN, INFORMATION, LOSS, UNCONVERGED, CellPlan
from scfactor._models.gmf.kernels.cell_plan import ROUGH, Effort, gene_sums, no_light_loss, outlier_plan, step_cells
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.heavy import split
from scfactor._models.gmf.kernels.light_parts import LightParts, named
from scfactor._models.gmf.kernels.noise import block_moments, constant_loss, stored_moments
from scfactor._models.gmf.kernels.packed import n_packed

_ETA_ROUNDING = 2e-6
# A cell that gains more nats than this after an exact evaluation has moved too far to trust it, and gets another.
_TRUSTED_GAIN, _MOST_EVALUATIONS = 0.5, 2
# An outlier's Hessian is renewed at most so often.
_OWN_HESSIANS = 8
# What that leaves of a cell's Newton decrement, so that it is no use converging further.
_EXPANDED_TOLERANCE = 0.04


class Wanted(NamedTuple):
    n_columns: int
    """Of the genes' gradient."""
    hessians: bool
    diagonal: bool
    batch_sums: bool
    noise: bool
    baseline: np.ndarray | None


class Task(NamedTuple):
    whole: GeneSide
    side: GeneSide
    """Of the heavy genes, which are all unless there is an `expansion`."""
    plan: CellPlan
    effort: Effort
    wanted: Wanted
    assignment: Assignment | None
    expansion: LightParts | None
    slots: np.ndarray | None


def sweep_one_block(block: Block, rows: Rows, task: Task) -> Partial:
    side, plan, wanted, expansion = task.side, task.plan, task.wanted, task.expansion
    cells, (present, local) = rows["cells"].copy(), present_groups(rows["batch"])
    likelihoods = [likelihood for _, likelihood in side.likelihood.ranges]
    if plan.tolerance and any(each.deep and each.family.dispersion != "shape" for each in likelihoods):
        plan = plan._replace(tolerance=max(plan.tolerance, _rounding_floor(block, side)))
    if task.effort.placement is not None:
        task.effort.placement.place(block, rows, cells)
    anchor = np.zeros(len(cells), np.int64) if task.assignment is None else task.assignment(cells)
    heavy, light = block, []
    if expansion is not None and task.slots is not None:
        heavy, rest = split(block, task.slots, len(side.gene_ids))
        layers = {name: split(layer, task.slots, heavy.n_cols)[0] for name, layer in block.layers.items()}
        heavy, light = replace(heavy, layers=layers), expansion.blocks(rest)
    n_products = n_packed(wanted.n_columns, wanted.diagonal) * wanted.hessians
    fused_noise = wanted.noise and side.likelihood.is_log_counts and not side.weighted
    fused_noise &= likelihoods[0].family.dispersion == "shape"
    sums = gene_sums(
        heavy.n_cols, rows, local, wanted.n_columns, n_products, len(present) * wanted.batch_sums, fused_noise
    )
    mass, n_batches, totals = sums.importance, len(side.batch_effects), Sums()

    if expansion is None:
        out = step_cells(heavy, rows, side, plan, no_light_loss(anchor, len(plan.ridge)), cells, sums)
    elif task.effort.exact:
        out, totals = _converge_exactly(block, heavy, light, rows, task, cells, anchor)
    else:
        loss = expansion.loss(light, rows, cells, anchor, len(plan.ridge))
        out = step_cells(heavy, rows, side, plan, loss, cells, sums)

    rows, with_ones = {**rows, "cells": cells}, np.hstack([np.ones((len(cells), 1)), cells])
    totals |= {
        "loss": out[LOSS] @ mass,
        "baseline_loss": 0.0 if wanted.baseline is None else constant_loss(heavy, rows, side, wanted.baseline),
        "n_unconverged": out[UNCONVERGED].sum(),
        "gradient": sums.gradient,
        "hessian": sums.hessian,
        "moments": (with_ones[:, 1:] * mass[:, None]).T @ with_ones[:, 1:],
        "batch_moments": GroupSums(present, group_sums(with_ones, local, len(present), mass), n_batches),
    }
    if task.assignment is not None:
        totals["members"] = group_sums(with_ones, anchor, len(task.assignment.thresholds), mass > 0)
    if wanted.batch_sums:
        totals["batch"] = GroupSums(present, sums.batch, n_batches)
    if fused_noise:
        totals["noise"] = np.vstack([np.full(heavy.n_cols, mass.sum()), sums.batch[:, 1].sum(axis=0), sums.noise])
    elif wanted.noise:
        totals["noise"] = block_moments(heavy, rows, side)
    for index, part, counts, own in () if expansion is None else expansion.each(light, rows):
        if wanted.batch_sums:
            totals |= named(part.sums(counts, own, cells, anchor, present, local, wanted.n_columns), index)
        if wanted.noise:
            totals |= named({"light_noise": stored_moments(counts, own, part.side)}, index)
        if wanted.baseline is not None:
            totals["baseline_loss"] += constant_loss(counts, own, part.side, wanted.baseline)
    return Partial(
        totals, {"cells": cells, "cell_losses": out[LOSS], "cell_information": out[INFORMATION].astype(np.float32)}
    )


def _converge_exactly(
    block: Block, heavy: Block, light: list[Block], rows: Rows, task: Task, cells: np.ndarray, anchor: np.ndarray
) -> tuple[np.ndarray, Sums]:
    """The kernel's rows of results at the exact optimum, and how far the expansion was from it."""
    assert task.expansion is not None
    expansion, size, start = task.expansion, len(task.plan.ridge), cells.copy()
    plan = task.plan._replace(tolerance=max(task.plan.tolerance, _EXPANDED_TOLERANCE))

    def penalty() -> float:
        return 0.5 * float(np.square(cells[:, cells.shape[1] - size :], dtype=float).sum(axis=0) @ plan.ridge)

    # 1. Go most of the way under the expansion round the anchors.
    expanded = expansion.loss(light, rows, cells, anchor, size)
    n_steps = 1 if task.effort.near else ROUGH.max_steps
    out = step_cells(
        heavy, rows, task.side, plan._replace(max_steps=n_steps, tolerance=ROUGH.tolerance), expanded, cells
    )
    believed = out[LOSS].sum() + penalty()

    # 2. Evaluate the light genes exactly, and finish under an expansion round the cell itself.
    moving = np.arange(len(cells))
    for _ in range(_MOST_EVALUATIONS):
        own = cells[moving]
        exact = expansion.loss(light, rows, own, anchor[moving], size, exact=True)
        out[:, moving] = found = step_cells(heavy, rows, task.side, plan, exact, own)
        cells[moving], again = own, np.flatnonzero((found[GAIN] > _TRUSTED_GAIN) | (found[UNCONVERGED] > 0))
        if not len(moving := moving[again]):
            break
        heavy, light, rows = (
            heavy.take(again),
            [part.take(again) for part in light],
            {name: values[again] for name, values in rows.items()},
        )
    else:
        # 3. The cells that still move are unlike their anchors. They get exact tiles, and are their own anchors.
        own, outliers = start[moving], block.take(moving)
        for _ in range(_OWN_HESSIANS):
            exact_plan = outlier_plan(task.whole, plan, own, rows.get("shares"))
            out[:, moving] = step_cells(
                outliers, rows, task.whole, exact_plan, no_light_loss(np.arange(len(own)), size), own
            )
            if not out[UNCONVERGED, moving].any():
                break
        cells[moving] = own
    return out, {"expansion_error": out[LOSS].sum() + penalty() - believed}


def _rounding_floor(block: Block, side: GeneSide) -> float:
    """The Newton decrement that is left where η is as close as float32 gets, for the deepest cell."""
    counts = replace(block, data=np.nan_to_num(block.data)).to_matrix()
    return _ETA_ROUNDING**2 * float(np.max(counts @ (1 / side.dispersion)))
