"""Loadings need few cells, so most sweeps run on samples: a small one, a larger one, and then all cells."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scfactor._engine.summary import Summary
from scfactor._models.gmf.kernels.heavy import renew_heavy
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import LARGE, SMALL, draw, rarity

DENSE_ENTRIES = 2**24
"""The most of a matrix that is held in memory at once."""
# With fewer cells of a batch than this, a sample keeps the batch effects that sums over all cells gave.
_CELLS_PER_BATCH = 200
_PRIOR_COUNTS = 3.0


class Stage(NamedTuple):
    problem: Problem
    cells: np.ndarray | slice
    """Positions among all cells."""


def affordable_cells(values_per_cell: float) -> int:
    return max(int(DENSE_ENTRIES / values_per_cell), SMALL // 4)


def _first_sample_size(problem: Problem) -> int:
    """Where zeros are skipped, a sweep of fewer cells than genes is hardly faster."""
    if problem.sparsity is None:
        return min(SMALL, affordable_cells(problem.n_genes))
    n_genes = problem.spread(np.minimum(problem.mean_shares, 1)).sum()
    return min(int(np.clip(n_genes, SMALL, LARGE // 2)), affordable_cells(problem.sparsity.values_per_cell.sum()))


def plan_stages(problem: Problem, summary: Summary, rank: int, rng: np.random.Generator) -> list[Stage]:
    """The first stage is in memory; the last has all cells."""
    n_cells = problem.n_cells
    small = max(_first_sample_size(problem), 4 * rank)
    # A stored value takes the room of three entries: itself, its index, and its share of the sweep's copies.
    fitting = affordable_cells(3 * max(summary.n_nonzero + summary.n_missing, 1) / n_cells)
    whole = Stage(problem, slice(None))
    if n_cells <= max(1.5 * small, min(fitting, LARGE)) and problem.source.is_remote:
        whole = Stage(problem.subset(np.arange(n_cells)), slice(None))
    if n_cells <= 1.5 * small:
        return [whole]
    problem.source.runtime.progress.plan("sampling", cells=2 * n_cells)
    large = min(n_cells // 10, LARGE, fitting)
    cells, inflation = draw(problem, large if large >= 2 * small else small, rng, rarity(whole.problem, summary))
    sizes = np.bincount(problem.rows["batch"], minlength=problem.n_batches)
    drawn = Stage(_sample(whole.problem, cells, inflation, sizes), cells)
    if large < 2 * small:
        return [drawn, whole]
    fewer, inflation = draw(drawn.problem, small, rng)
    return [Stage(_sample(drawn.problem, fewer, inflation, sizes), cells[fewer]), drawn, whole]


def restricted(null: State, stage: Stage) -> State:
    """A state of all cells, for those of one stage."""
    return replace(null, cells=null.cells[stage.cells]).copy()


def advance(state: State, previous: Stage, null: State, stage: Stage) -> State:
    """The genes' side of `state` with the next stage's cells, at zero scores."""
    layout, source = state.layout, null.cells[stage.cells]
    cells = np.zeros((len(source), layout.width), np.float32)
    cells[:, layout.x], cells[:, layout.z] = source[:, null.layout.x], source[:, null.layout.z]
    # A gene without counts in a sample of a batch has drifted far down, and the sums over all cells know better.
    sample = previous.problem
    sizes = np.bincount(sample.rows["batch"], minlength=sample.n_batches)[:, None]
    evidence = sizes * (state.curvature if sample.likelihood.unitless else np.ones(sample.n_genes))
    trust = np.where(sample.held[:, None], 1, evidence / (evidence + _PRIOR_COUNTS))
    effects = null.batch_effects + trust * (state.batch_effects - null.batch_effects)
    state = replace(state, cells=cells, genes=state.genes.copy(), batch_effects=effects, follows_sample=True)
    renew_heavy(stage.problem, state)
    return state


def _sample(problem: Problem, cells: np.ndarray, inflation: np.ndarray, sizes: np.ndarray) -> Problem:
    """`sizes` are those of the batches among all cells."""
    sample = problem.subset(cells, inflation)
    own = np.bincount(sample.rows["batch"], minlength=len(sizes))
    return replace(sample, held_batches=(own < _CELLS_PER_BATCH) & (own < 0.5 * sizes))
