"""More genes for a finished fit: each is regressed on the cells' parameters, which stay as they are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from scfactor._engine.summary import Summary
from scfactor._models.gmf.fitting.dispersion import fit_inflation, from_moments
from scfactor._models.gmf.fitting.gene_step import GeneSystems, capped, newton_move
from scfactor._models.gmf.fitting.start import design_only
from scfactor._models.gmf.fitting.tuning import WEIGHT_POWER
from scfactor._models.gmf.kernels.cell_plan import FROZEN
from scfactor._models.gmf.kernels.sweep import objective, sweep
from scfactor._models.gmf.model.problem import Problem, State

_MAX_STEPS, _TUNING_STEPS, _TOL = 60, (3, 5, 7, 9), 1e-4


def fit_added_genes(problem: Problem, summary: Summary, fitted: State, z: np.ndarray, *, automatic: bool) -> State:
    """`fitted` is in the solver's form, and `z` is the added genes' row of Z.

    They get the fit's penalty, which is `automatic` if it follows each gene's Fisher weight.
    """
    layout = fitted.layout
    bare = layout._replace(n_gene_terms=0, cell_intercept=0)
    offset = (problem.rows["offset"] + fitted.cells[:, layout.z] @ z).astype(np.float32)
    problem = replace(problem, rows={**problem.rows, "offset": offset}, shrinks_batches=automatic)
    (part,) = problem.modalities(bare)
    state = design_only(
        problem, summary, bare._replace(rank=0), fitted.cells[:, layout.x], np.empty((problem.n_genes, 0)), None
    )
    state = replace(state.with_factors(fitted.scores, np.zeros((problem.n_genes, layout.rank))), penalty=fitted.penalty)
    state.dispersion[:] = np.median(fitted.dispersion)
    state.inflation = np.zeros(problem.n_genes) if part.likelihood.family.inflated else None
    mode = None if part.likelihood.family.dispersion == "none" else "gene"
    typical, last, move = np.mean(fitted.curvature**WEIGHT_POWER), np.inf, None
    for step in range(_MAX_STEPS):
        found = sweep(problem, state, FROZEN, noise=step in _TUNING_STEPS)
        if move is not None and objective(problem, state, found) > last * (1 + _TOL):
            move = move.times(0.5)
            move.times(-1).add_to(state)
            continue
        if automatic and step <= _TUNING_STEPS[-1]:
            state.gene_penalty = (np.maximum(state.curvature, 1e-12) ** WEIGHT_POWER) / typical
        last = objective(problem, state, found) if step > _TUNING_STEPS[-1] else np.inf
        move, promised = newton_move(problem, state, found, GeneSystems.of(problem, state, found))
        move = capped(problem, state, found, move)
        move.add_to(state)
        if step in _TUNING_STEPS and state.inflation is not None:
            fit_inflation(problem, state, part, mode)
        elif step in _TUNING_STEPS:
            state.dispersion = from_moments(problem, state, found.genes.noise, [mode], 0.0)[0]
        elif step > _TUNING_STEPS[-1] and promised < _TOL * problem.n_genes:
            break
    return replace(state, layout=layout, genes=np.hstack([state.genes, np.tile(z, (problem.n_genes, 1))]))
