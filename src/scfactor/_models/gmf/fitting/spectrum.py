"""How far each component of a fit stands above the noise.

With the Fisher weights taken as cell × gene, the working matrix U Vᵀ + score / weight can be scaled to unit noise.
At the optimum Uᵀ score V = λ UᵀU, so its singular values within the fitted subspace follow from the parameters alone.
"""

import numpy as np

from scfactor._engine import Block, Partial, Rows
from scfactor._models.gmf.fitting.start import POWER_STEPS
from scfactor._models.gmf.kernels.cell_plan import ONE_STEP
from scfactor._models.gmf.kernels.dense import GeneSide, dense_tiles
from scfactor._models.gmf.kernels.sweep import sweep
from scfactor._models.gmf.model.gauge import beyond_terms
from scfactor._models.gmf.model.problem import Layout, Problem, State
from scfactor._models.svd import Operator, leading_svd

# The largest singular value of noise passes this many Tracy–Widom units in under 1% of data sets.
_TRACY_WIDOM = 3.0
# Sparse counts have heavier tails than the normal noise of that law, and a fit's weights follow its noise.
_ALLOWANCE = 1.05
# One wild entry would be a component of its own.
_LARGEST_RESIDUAL = 10.0


def strengths(problem: Problem, state: State, cell_information: np.ndarray) -> np.ndarray:
    """The singular values, descending. `state` is in the solver's form, with converged cells."""
    layout, active = state.layout, problem.mass > 0
    by_cell = cell_information * active / max(float(cell_information[active].mean()), 1e-300)
    scores = state.scores
    cell_gram, penalised = (scores.T * by_cell.astype(np.float32)) @ scores, (scores.T @ scores).astype(float)
    if layout.gene_intercept:
        cell_gram = cell_gram - np.outer(by_cell @ scores, by_cell @ scores) / max(by_cell.sum(), 1e-300)
    left, right = _roots(cell_gram.astype(float)), _roots(beyond_terms(state, state.curvature)[1])
    return np.linalg.svd(left[0] @ right[0] + state.penalty * left[1] @ penalised @ right[1], compute_uv=False)


def noise_edge(problem: Problem) -> float:
    """The singular value that noise of this shape does not reach."""
    rows, columns = np.sqrt([problem.n_active, problem.spread(problem.mean_shares).sum()])
    return float(_ALLOWANCE * (rows + columns) + _TRACY_WIDOM / 2 * (1 / rows + 1 / columns) ** (1 / 3))


def signal_rank(problem: Problem, state: State, cell_information: np.ndarray) -> int:
    return int(np.sum(strengths(problem, state, cell_information) > noise_edge(problem))) if state.layout.rank else 0


def _roots(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The square root and its pseudo-inverse."""
    values, vectors = np.linalg.eigh(gram)
    roots = np.sqrt(np.maximum(values, 0))
    inverses = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 1e-6 * roots.max())
    return (vectors * roots) @ vectors.T, (vectors * inverses) @ vectors.T


def working_spectrum(problem: Problem, state: State, count: int, rng: np.random.Generator) -> np.ndarray:
    """The largest eigenvalues of the working matrix's covariance, also beyond the fitted subspace."""
    information = sweep(problem, state, ONE_STEP, gene_sums=False).cell_information
    by_cell = np.sqrt(np.maximum(information / information.mean(), 1e-6))
    by_gene = np.sqrt(np.maximum(state.curvature, 1e-6 * state.curvature.mean())).astype(np.float32)
    rows, shared = (
        {**problem.rows, "cells": state.cells, "by_cell": by_cell},
        (GeneSide.of(problem, state), by_gene, state.layout),
    )
    matrix = problem.source.map_reduce(_working_block, shared, rows)["working"]
    if state.layout.gene_intercept:
        matrix -= np.outer(by_cell / (by_cell @ by_cell), by_cell @ matrix)
    operator = Operator.dense(matrix, problem.source.runtime)
    return leading_svd(operator, min(count, *matrix.shape), rng, POWER_STEPS)[1] ** 2 / len(matrix)


def _working_block(block: Block, rows: Rows, shared: tuple[GeneSide, np.ndarray, Layout]) -> Partial:
    side, by_gene, layout = shared
    out, loadings = np.empty((block.n_rows, block.n_cols), np.float32), side.genes[layout.latent] * by_gene
    for tile in dense_tiles(block, rows, side):
        by_cell = rows["by_cell"][tile.rows, None]
        own = np.clip(tile.score / by_cell / by_gene, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        own += (by_cell * rows["cells"][tile.rows, layout.latent]) @ loadings
        # The intercepts' directions are not signal.
        for term in side.genes[layout.intercepts] * by_gene:
            own -= np.outer(own @ term, term / (term @ term))
        out[tile.rows] = own
    return Partial(rows={"working": out})
