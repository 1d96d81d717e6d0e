"""One pass over the cells: fit them to the present loadings, and sum what the next step needs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, GroupSums, Partial, Rows, Sums
from scfactor._engine.simd import FLOAT32_ERROR
from scfactor._engine.source import present_groups
from scfactor._models.design import group_sums
from scfactor._models.gmf.kernels.anchors import Assignment, seed_anchors
from scfactor._models.gmf.kernels.cell_kernel import GAIN, INFORMATION, LOSS, NEGLIGIBLE, UNCONVERGED, CellPlan
from scfactor._models.gmf.kernels.cell_plan import (
    ROUGH,
    SHARED_STEPS,
    Effort,
    Wanted,
    cell_plan,
    outlier_plan,
    shares_hessians,
    step_cells,
)
from scfactor._models.gmf.kernels.dense import GeneSide, constant_loss, dense_tiles, tile_moments
from scfactor._models.gmf.kernels.heavy import Weighting, light_genes, remember_errors
from scfactor._models.gmf.kernels.light_cells import Expansion, LightBlocks, expand, light_loss
from scfactor._models.gmf.kernels.light_genes import Clouds, Expected, block_sums, constant_error, light_moments
from scfactor._models.gmf.kernels.packed import n_packed
from scfactor._models.gmf.model.problem import Problem, State, shares_of

# A cell that still moves after so many exact evaluations of its light genes is unlike its anchor.
_MOST_EVALUATIONS = 2
# The expansion's error is measured on at least so many cells of a block.
_PROBED_CELLS = 400


class Hessians(NamedTuple):
    genes: np.ndarray
    packed: np.ndarray
    """With a column for each of those genes."""


class GeneDerivatives(NamedTuple):
    gradient: np.ndarray
    """Of the log-likelihood: genes × free columns."""
    hessians: list[Hessians]
    batch_scores: np.ndarray
    batch_weights: np.ndarray
    noise: np.ndarray
    """The sums for the dispersion, if they were asked for."""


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
    genes: GeneDerivatives
    baseline_loss: float
    n_unconverged: int
    expansion_error: float
    """In an exact sweep: the objective, less what the expansion made of it."""
    constant_error: float
    """The part of that which does no harm."""


class _Task(NamedTuple):
    """What every block of a sweep needs."""

    whole: GeneSide
    heavy: GeneSide
    expansions: list[Expansion]
    assignment: Assignment | None
    plan: CellPlan
    effort: Effort
    wanted: Wanted
    baseline: np.ndarray | None


def sweep(
    problem: Problem,
    state: State,
    effort: Effort,
    *,
    gene_sums: bool = True,
    gene_hessians: bool = True,
    batch_sums: bool = True,
    noise: bool = False,
    diagonal: bool = False,
    baseline: np.ndarray | None = None,
) -> Sweep:
    """It updates the cells, anchors and curvature of `state`. With `diagonal`, all Hessians are only their diagonals.

    `baseline` is an η for each gene, whose loss is wanted too.
    """
    size, is_light = state.layout.gene_free.stop * gene_sums, light_genes(problem, state)
    wanted = Wanted(size, n_packed(size, diagonal) * gene_hessians, batch_sums or noise or gene_sums, noise)
    anchored = bool(is_light.any()) or shares_hessians(problem, state, problem.n_genes, effort, diagonal)
    if anchored and state.anchors is None:
        state.anchors = seed_anchors(problem, state)
    whole = GeneSide.of(problem, state)
    expansions = expand(problem, state, whole, is_light)
    heavy = whole.only(np.flatnonzero(~is_light)) if expansions else whole
    plan = cell_plan(problem, state, heavy, expansions, effort, diagonal)
    task = _Task(whole, heavy, expansions, Assignment.of(state) if anchored else None, plan, effort, wanted, baseline)

    found = problem.source.map_reduce(
        _sweep_block, task, {**problem.rows, "cells": state.cells}, {"cells": state.cells}
    )
    genes = _gene_derivatives(problem, state, task, found)
    if wanted.batch_sums:
        state.curvature = genes.batch_weights.sum(axis=0, dtype=float) / max(found["batch_moments"][:, 0].sum(), 1e-300)
    if anchored:
        members = found["members"][found["members"][:, 0] > 0]
        state.anchors = (members[:, 1:] / members[:, :1]).astype(np.float32) if len(members) else None
    return Sweep(
        **{name: found[name] for name in ("loss", "cell_losses", "cell_information", "moments", "batch_moments")},
        genes=genes,
        baseline_loss=found["baseline_loss"],
        n_unconverged=int(found["n_unconverged"]),
        expansion_error=found["errors"][0],
        constant_error=found["errors"][1],
    )


def objective(problem: Problem, state: State, found: Sweep) -> float:
    """Half the scaled deviance, plus the penalties."""
    layout = state.layout
    penalty = state.cell_ridge(problem) @ found.moments.diagonal()[layout.cell_free]
    penalty += np.vdot(state.gene_ridge(problem), np.square(state.genes[:, layout.gene_free]))
    penalty += problem.batch_ridge * np.vdot(state.batch_effects, state.batch_effects)
    total = found.loss + 0.5 * float(penalty)
    return total if math.isfinite(total) else math.inf


def _sweep_block(block: Block, rows: Rows, task: _Task) -> Partial:
    """It may run in another process."""
    side, plan, wanted = task.heavy, task.plan, task.wanted
    cells, (present, local) = rows["cells"].copy(), present_groups(rows["batch"])
    rows, likelihoods = {**rows, "cells": cells}, [likelihood for _, likelihood in side.likelihood.ranges]
    if plan.tolerance and any(each.deep and each.family.dispersion != "shape" for each in likelihoods):
        plan = plan._replace(tolerance=max(plan.tolerance, _rounding_floor(block, side)))
    if task.effort.placement is not None:
        task.effort.placement.place(block, rows, cells)
    anchor = np.zeros(len(cells), np.int64) if task.assignment is None else task.assignment(cells)
    heavy, light = block, []
    for expansion in task.expansions:
        heavy, own = expansion.split(heavy)
        light.append((expansion, own))

    # The kernel sums the moments of a plain negative binomial on its way. Others need a second visit.
    fuses_noise = side.likelihood.is_log_counts and likelihoods[0].family.dispersion == "shape" and not side.weighted
    sums, errors = wanted._replace(noise=wanted.noise and fuses_noise).zeros(heavy.n_cols, rows, local), np.zeros(2)
    if light and task.effort.exact:
        out, errors = _converge_exactly(block, heavy, light, rows, task, anchor)
    else:
        out = step_cells(heavy, rows, side, plan, light_loss(light, rows, cells, anchor, len(plan.ridge)), cells, sums)

    mass, n_batches, with_ones = sums.importance, len(side.batch_effects), np.hstack([np.ones((len(cells), 1)), cells])
    totals = {
        "loss": out[LOSS] @ mass,
        "baseline_loss": 0.0 if task.baseline is None else constant_loss(heavy, rows, side, task.baseline),
        "errors": errors,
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
    if wanted.noise and fuses_noise:
        totals["noise"] = np.vstack([np.full(heavy.n_cols, mass.sum()), sums.batch[:, 1].sum(axis=0), sums.noise])
    elif wanted.noise:
        totals["noise"] = sum(tile_moments(tile, side, mass[tile.rows]) for tile in dense_tiles(heavy, rows, side))
    for expansion, own in light:
        if wanted.batch_sums:
            found = block_sums(expansion, own, rows, anchor, wanted.n_columns, noise=wanted.noise)
            totals |= {f"{expansion.modality}/{name}": value for name, value in found.items()}
        if task.baseline is not None:
            shared = {**rows, "importance": rows["importance"] * shares_of(rows)[:, expansion.modality]}
            totals["baseline_loss"] += constant_loss(own, shared, expansion.side, task.baseline)
    information = out[INFORMATION].astype(np.float32)
    return Partial(totals, {"cells": cells, "cell_losses": out[LOSS], "cell_information": information})


def _converge_exactly(
    block: Block, heavy: Block, light: LightBlocks, rows: Rows, task: _Task, anchor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move `rows["cells"]` to the exact optimum. It returns the kernel's results, and the two errors of a `Sweep`."""
    cells, size = rows["cells"], len(task.plan.ridge)
    start, stride = cells.copy(), max(len(cells) // _PROBED_CELLS, 1) if task.effort.near else 1
    # The expansion is no closer than that, so it is no use converging further under it.
    plan = task.plan._replace(tolerance=max(task.plan.tolerance, NEGLIGIBLE))

    def objective_of(own: np.ndarray, losses: np.ndarray) -> float:
        squares = np.square(own[:, own.shape[1] - size :], dtype=float).sum(axis=0)
        return (losses.sum() + 0.5 * float(squares @ plan.ridge)) * len(cells) / len(own)

    # 1. Go most of the way under the expansion round the anchors. If the cells are there, this only probes it.
    rough = plan._replace(max_steps=1 if task.effort.near else ROUGH.max_steps, tolerance=ROUGH.tolerance)
    own = cells[::stride].copy() if task.effort.near else cells
    of_heavy, of_light, of_rows = _some_cells(heavy, light, rows, np.arange(0, len(cells), stride))
    near = light_loss(of_light, of_rows, own, anchor[::stride].copy(), size)
    expanded = objective_of(own, step_cells(of_heavy, of_rows, task.heavy, rough, near, own)[LOSS])
    _, of_light, of_rows = _some_cells(of_heavy, of_light, {**of_rows, "cells": own}, np.arange(0, len(own), 4))
    constant = sum(constant_error(*each, of_rows) for each in of_light) * len(cells) / len(of_rows["cells"])

    # 2. Evaluate the light genes exactly, and finish under an expansion round the cell itself.
    moving, out = np.arange(len(cells)), np.empty((UNCONVERGED + 1, len(cells)))
    for _ in range(_MOST_EVALUATIONS):
        own = cells[moving]
        exact = light_loss(light, rows, own, anchor[moving], size, exact=True)
        out[:, moving] = found = step_cells(heavy, rows, task.heavy, plan, exact, own)
        # A cell that gains more has moved too far to trust that expansion.
        cells[moving], again = own, np.flatnonzero((found[GAIN] > ROUGH.tolerance) | (found[UNCONVERGED] > 0))
        moving, (heavy, light, rows) = moving[again], _some_cells(heavy, light, rows, again)
        if not len(moving):
            break

    # 3. The cells that still move are unlike their anchors. They get exact tiles, and are their own anchors.
    own, outliers = start[moving], block.take(moving)
    for _ in range(task.effort.max_steps // SHARED_STEPS if len(moving) else 0):
        nothing = light_loss([], rows, own, np.arange(len(own)), size)
        out[:, moving] = step_cells(outliers, rows, task.whole, outlier_plan(task.whole, plan, own, rows), nothing, own)
        if not out[UNCONVERGED, moving].any():
            break
    cells[moving] = own
    return out, np.array([objective_of(cells[::stride], out[LOSS, ::stride]) - expanded, constant])


def _some_cells(heavy: Block, light: LightBlocks, rows: Rows, cells: np.ndarray) -> tuple[Block, LightBlocks, Rows]:
    if len(cells) == heavy.n_rows:
        return heavy, light, rows
    parts = [(expansion, part.take(cells)) for expansion, part in light]
    return heavy.take(cells), parts, {name: values[cells] for name, values in rows.items()}


def _rounding_floor(block: Block, side: GeneSide) -> float:
    """The Newton decrement that is left where η is as close as float32 gets, for the deepest cell."""
    counts = replace(block, data=np.nan_to_num(block.data)).to_matrix()
    return FLOAT32_ERROR**2 * float(np.max(counts @ (1 / side.dispersion)))


def _gene_derivatives(problem: Problem, state: State, task: _Task, found: Sums) -> GeneDerivatives:
    """The heavy genes' as they were summed, and the light genes' from their expansions."""
    wanted, heavy, n_genes = task.wanted, task.heavy.gene_ids, problem.n_genes
    hessians = [Hessians(heavy, found["hessian"])] if wanted.n_products else []
    by_batch = found.get("batch", np.zeros((0, 2, len(heavy))))
    of_heavy = (by_batch[:, 0], by_batch[:, 1], found.get("noise", np.zeros((0, len(heavy)))))
    if not task.expansions or not wanted.batch_sums:
        return GeneDerivatives(found["gradient"].T, hessians, *of_heavy)
    size, errors = wanted.n_columns, np.zeros(n_genes)
    gradient, noise = np.zeros((n_genes, size)), np.zeros((len(of_heavy[2]), n_genes))
    scores, weights = np.zeros((2, len(by_batch), n_genes), np.float32)
    gradient[heavy], (scores[:, heavy], weights[:, heavy], noise[:, heavy]) = found["gradient"].T, of_heavy
    kept = np.arange(size) * (np.arange(size) + 3) // 2 if wanted.n_products == size else slice(None)
    for expansion in task.expansions:
        part, prefix = problem.modalities(state.layout)[expansion.modality], f"{expansion.modality}/"
        sums = {name.removeprefix(prefix): value for name, value in found.items() if name.startswith(prefix)}
        clouds, ids, weight = Clouds.of(expansion, sums), expansion.side.gene_ids, expansion.by_gene[:, 0]
        ranges = clouds.by_ranges(
            problem, expansion.side, weight, size, hessians=wanted.n_products > 0, squares=wanted.noise
        )
        # The heavy genes' errors say whether they could be light.
        side = task.heavy.only(np.flatnonzero((heavy >= part.columns.start) & (heavy < part.columns.stop)))
        of_side = Weighting.of(problem, state, side.gene_ids).weights.astype(np.float32)
        for own, expected in clouds.by_ranges(problem, side, of_side, 0, hessians=False, squares=False):
            errors[side.gene_ids[own]] = expected.errors
        if wanted.n_products:
            hessians += [Hessians(ids[own], expected.hessian[kept]) for own, expected in ranges]
        expected = Expected(
            *map(np.hstack, zip(*(each._replace(hessian=each.hessian[:0]) for _, each in ranges), strict=True))
        )
        gradient[ids], errors[ids] = weight[:, None] * sums["counts"][:, :size] - expected.gradient.T, expected.errors
        scores[:, ids], weights[:, ids] = weight * sums["batch_counts"] - expected.batch_means, expected.batch_means
        if wanted.noise:
            n_cells = float(problem.mass.sum() * problem.mean_shares[expansion.modality])
            noise[:, ids] = light_moments(sums["stored_moments"].T, expected, expansion.by_gene, n_cells)
            noise[0, ids] /= part.tempering
    remember_errors(state, errors)
    return GeneDerivatives(gradient, hessians, scores, weights, noise)
