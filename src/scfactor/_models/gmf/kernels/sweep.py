"""One pass over the cells: fit them to the present loadings, and sum what the next step needs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scfactor._engine import Sums
from scfactor._models.gmf.kernels.anchors import Assignment, seed_anchors
from scfactor._models.gmf.kernels.block_sweep import Task, Wanted, sweep_one_block
from scfactor._models.gmf.kernels.cell_plan import Effort, cell_plan, sharing_pays
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.heavy import choose_heavy, slots_of
from scfactor._models.gmf.kernels.light_genes import light_sums
from scfactor._models.gmf.kernels.light_parts import LightParts, sums_of
from scfactor._models.gmf.kernels.noise import light_moments
from scfactor._models.gmf.model.problem import Problem, State

# With fewer cells than this, an anchor's Hessian serves too few to be worth making.
_LEAST_CELLS_TO_SHARE = 200
_HESSIANS_AT_ONCE = 128
# Where more of the genes are heavy, the rest are too.
_MOST_HEAVY_SHARE = 0.5
# A gene keeps this share of its doubt from sweep to sweep, or it would swing between heavy and light.
_MEMORY = 0.85


class Hessians(NamedTuple):
    genes: np.ndarray
    packed: np.ndarray
    """With a column for each of those genes."""


class GeneDerivatives(NamedTuple):
    gradient: np.ndarray
    """Of the log-likelihood: free columns × genes."""
    hessians: list[Hessians]
    batch_scores: np.ndarray
    batch_weights: np.ndarray
    noise: np.ndarray | None
    """The sums for the dispersion."""
    doubt: np.ndarray | None = None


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
    size = state.layout.gene_free.stop * gene_sums
    wanted = Wanted(size, gene_sums and gene_hessians, diagonal, batch_sums or noise or gene_sums, noise, baseline)
    task = _task(problem, state, effort, wanted)
    found = problem.source.map_reduce(
        sweep_one_block, task, {**problem.rows, "cells": state.cells}, {"cells": state.cells}
    )
    genes = _gene_derivatives(problem, task, found)
    if wanted.batch_sums:
        state.curvature = genes.batch_weights.sum(axis=0) / max(found["batch_moments"][:, 0].sum(), 1e-300)
    if genes.doubt is not None:
        state.expansion_errors = (
            genes.doubt if state.expansion_errors is None else np.maximum(genes.doubt, _MEMORY * state.expansion_errors)
        )
    if task.assignment is not None:
        members = found["members"][found["members"][:, 0] > 0]
        state.anchors = (members[:, 1:] / members[:, :1]).astype(np.float32) if len(members) else None
    return Sweep(
        **{name: found[name] for name in ("loss", "cell_losses", "cell_information", "moments", "batch_moments")},
        genes=genes,
        baseline_loss=found["baseline_loss"],
        n_unconverged=int(found["n_unconverged"]),
        expansion_error=found.get("expansion_error", 0.0),
    )


def objective(problem: Problem, state: State, found: Sweep) -> float:
    """Half the scaled deviance, plus the penalties."""
    layout = state.layout
    penalty = state.cell_ridge(problem) @ found.moments.diagonal()[layout.cell_free]
    penalty += np.vdot(state.gene_ridge(problem), np.square(state.genes[:, layout.gene_free]))
    penalty += problem.batch_ridge * np.vdot(state.batch_effects, state.batch_effects)
    total = found.loss + 0.5 * float(penalty)
    return total if math.isfinite(total) else math.inf


def renew_heavy(problem: Problem, state: State, *, trust_dispersion: bool = True) -> None:
    """Once all genes are heavy, they stay so."""
    if problem.skips_zeros and (state.heavy is None or len(state.heavy) < problem.n_genes):
        state.heavy = choose_heavy(problem, state, trust_dispersion=trust_dispersion)


def expands(problem: Problem, state: State) -> bool:
    """Whether the next sweep has light genes."""
    return problem.skips_zeros and state.heavy is not None and len(state.heavy) < _MOST_HEAVY_SHARE * problem.n_genes


def _task(problem: Problem, state: State, effort: Effort, wanted: Wanted) -> Task:
    whole, ridge = GeneSide.of(problem, state), state.cell_ridge(problem)
    if state.heavy is None:
        renew_heavy(problem, state)
    skips = expands(problem, state)
    shares = problem.n_active >= _LEAST_CELLS_TO_SHARE and not problem.has_weight_layer and not wanted.diagonal
    shares &= problem.is_complete
    shares &= effort.max_steps > 0 and sharing_pays(problem.n_genes, len(ridge))
    if (skips or shares) and state.anchors is None:
        state.anchors = seed_anchors(problem, state)
    anchors = state.anchors if skips or shares else None
    side, expansion, slots, moments = whole, None, None, None
    if skips:
        assert state.heavy is not None
        assert anchors is not None
        light, slots = slots_of(state.heavy, problem.n_genes)
        expansion = LightParts.of(whole, light, problem.modalities(state.layout), anchors, problem.source.runtime)
        side, moments = whole.only(state.heavy), expansion.moments
    emphasis = problem.spread(problem.mean_shares).astype(np.float32)[side.gene_ids]
    plan = cell_plan(side, ridge, effort, wanted.diagonal, anchors if problem.is_complete else None, moments, emphasis)
    assignment = None if anchors is None else Assignment.of(state)
    return Task(whole, side, plan, effort, wanted, assignment, expansion, slots)


def _gene_derivatives(problem: Problem, task: Task, found: Sums) -> GeneDerivatives:
    """The heavy genes' as they were summed, and the light genes' from the expansion."""
    wanted, heavy, n_genes = task.wanted, task.side.gene_ids, problem.n_genes
    by_batch = found.get("batch", np.zeros((0, 2, len(heavy))))
    ranges = [slice(at, at + _HESSIANS_AT_ONCE) for at in range(0, len(heavy) * wanted.hessians, _HESSIANS_AT_ONCE)]
    hessians = [Hessians(heavy[own], found["hessian"][:, own]) for own in ranges]
    if task.expansion is None or not wanted.batch_sums:
        return GeneDerivatives(found["gradient"], hessians, by_batch[:, 0], by_batch[:, 1], found.get("noise"))
    size, runtime = wanted.n_columns, problem.source.runtime
    rows = np.arange(size) * (np.arange(size) + 3) // 2 if wanted.diagonal else slice(None)
    ids, gradients, scores, weights = [heavy], [found["gradient"]], [by_batch[:, 0]], [by_batch[:, 1]]
    noises: list[Any] = [found.get("noise")]
    doubts = [np.zeros(len(heavy))]
    for index, expansion in task.expansion.expansions.items():
        sums, light = sums_of(found, index), expansion.side.gene_ids
        own = np.arange(len(heavy))[task.side.likelihood.ranges[index][0]]
        parts, doubts[0][own] = light_sums(expansion, task.side.only(own), sums, size, runtime, squares=wanted.noise)
        hessians += [Hessians(light[part.genes], part.hessian[rows]) for part in parts if wanted.hessians]
        means = np.hstack([part.batch_means for part in parts])
        ids.append(light)
        gradients.append(sums["light_counts"].T - np.hstack([part.gradient for part in parts]))
        scores.append(sums["light_batch_counts"] - means)
        weights.append(means)
        doubts += [part.doubt for part in parts]
        if wanted.noise:
            squares, alpha = np.concatenate([part.squares for part in parts]), expansion.side.dispersion
            n_cells = float(problem.mass.sum() * problem.mean_shares[index])
            noises.append(light_moments(sums["light_noise"], means.sum(axis=0), squares, alpha, n_cells))
            noises[-1][0] /= problem.parts[index].tempering if problem.parts else 1
    order = np.empty(n_genes, np.int64)
    order[np.concatenate(ids)] = np.arange(n_genes)

    def joined(parts: list[Any]) -> np.ndarray:
        return np.hstack(parts).take(order, axis=-1)

    noise = joined(noises) if wanted.noise else None
    return GeneDerivatives(joined(gradients), hessians, joined(scores), joined(weights), noise, joined(doubts))
