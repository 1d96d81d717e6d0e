"""Start values: the design alone, then factors from the SVD of its residuals."""

from __future__ import annotations

import numpy as np

from scfactor._engine.summary import Summary
from scfactor._models.gmf.fitting.residuals import residual_operator
from scfactor._models.gmf.fitting.solvers.alternating import alternate
from scfactor._models.gmf.fitting.tuning import Tuner
from scfactor._models.gmf.kernels.cell_plan import FROZEN
from scfactor._models.gmf.kernels.sweep import renew_heavy, sweep
from scfactor._models.gmf.model.modalities import separated
from scfactor._models.gmf.model.problem import Layout, Problem, State
from scfactor._models.svd import Operator, leading_svd

# The residuals that each start decomposes.
INITS = {"glm_svd": "deviance", "glm_svd_pearson": "pearson", "ols_svd": "link", "random": None}
# A step of the SVD costs a fraction of a sweep, and does as much for the weak components.
_POWER_STEPS = 4
_REGRESSION_SWEEPS = 1
# The factors could copy a small modality, whose scale would then fall without end.
_LEAST_JOINT_SCALE = 1e-3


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
    if tuner.dispersion is None:
        sweep(problem, state, FROZEN, gene_sums=False)
    elif problem.parts:
        state.least_scale = _LEAST_JOINT_SCALE
    elif likelihoods[0].family.dispersion == "scale":
        # The scale can be anything, and the tolerances of the steps below are in its units.
        Tuner(("common",), None).update(problem, state)
        state.least_scale = 1e-5 * float(state.dispersion[0])
    intercepts_only = layout.width == layout.gene_intercept + layout.cell_intercept and layout.gene_intercept
    is_closed = intercepts_only and all(likelihood.is_log_counts for likelihood in likelihoods)
    if not is_closed or problem.weighted or problem.has_offset_layer:
        alternate(problem, state, 4, 1e-2)
    tuner.update(problem, state)


def add_factors(problem: Problem, state: State, rank: int, init: str | np.ndarray, rng: np.random.Generator) -> State:
    """Raise the rank: new scores by `init`, or as given, and their loadings by regression on them."""
    n_new = rank - state.layout.rank
    given = np.empty((problem.n_cells, 0)) if isinstance(init, str) else init[:, :n_new]
    kind = INITS[init] if isinstance(init, str) else "deviance"
    scores = rng.standard_normal((problem.n_cells, n_new)) if kind is None else np.zeros((problem.n_cells, n_new))
    if kind is not None and given.shape[1] < n_new:
        scores = _leading_scores(problem, state, kind, n_new, rng)
    scores[:, : given.shape[1]] = given
    scores *= problem.mass[:, None] > 0
    # At this size the penalty lets the loadings grow to a signal as strong as the noise of a whole cell.
    size = np.sqrt(np.maximum(problem.mass @ scores**2, 1e-300))
    scores *= (float(problem.mass.sum()) / max(float(state.curvature.mean()), 1e-60)) ** 0.25 * 2 / size
    state = state.with_factors(np.hstack([state.scores, scores]), np.pad(state.loadings, ((0, 0), (0, n_new))))
    alternate(problem, state, _REGRESSION_SWEEPS, 0, first=FROZEN, effort=FROZEN, diagonal=True)
    return state


def _leading_scores(problem: Problem, state: State, kind: str, rank: int, rng: np.random.Generator) -> np.ndarray:
    """Of the residuals. Modalities are decomposed one by one, and then their components together."""
    if not problem.parts:
        return leading_svd(residual_operator(problem, state, kind), rank, rng, _POWER_STEPS)[0]
    components = [np.zeros((problem.n_cells, rank))]
    for part, alone, own in separated(problem, state):
        left, values, _ = leading_svd(residual_operator(alone, own, kind), min(rank, alone.n_genes), rng, _POWER_STEPS)
        components.append(left * values * np.sqrt(part.tempering))
    return leading_svd(Operator.dense(np.hstack(components), problem.source.runtime), rank, rng)[0]
