"""Each batch's gene effects in two parts: along the loadings, and off them.

The likelihood cannot tell the first from a change of the batch's scores, so it may be technical or a difference in
cell types. No cell's scores can produce the second, which therefore shows how large the technical effects are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._models.gmf.model.problem import Problem, State

# Of the alternation between the part that all batches share and their own.
_N_ROUNDS = 6
# Relative to a typical cell's information. It matters for a component whose genes a batch does not have.
_RIDGE = 1e-3


class SplitEffects(NamedTuple):
    along: np.ndarray
    """Batches × rank: with this added to its scores, a batch lies where its counts put it."""
    technical: np.ndarray
    """By batch: the squared size of the rest, less its noise, in standard errors of one cell."""


def relative_abundance(problem: Problem, batch_sums: np.ndarray, gene_means: np.ndarray) -> np.ndarray:
    """Batches × genes: each gene's share of a batch's counts, over its share of `gene_means`."""
    abundance = np.ones(batch_sums.shape)
    for own, likelihood in problem.likelihood.ranges:
        if likelihood.is_log_counts:
            expected = np.outer(batch_sums[:, own].sum(axis=1), gene_means[own] / max(gene_means[own].sum(), 1e-300))
            abundance[:, own] = (batch_sums[:, own] + 1) / (expected + 1)
    return abundance if problem.measured is None else abundance * problem.measured


def split_effects(
    problem: Problem, state: State, metric: np.ndarray, abundance: np.ndarray, *, pooled: bool
) -> SplitEffects:
    """A weighted regression of `state.batch_effects` on the loadings. If `pooled`, less what the batches share."""
    sizes = np.bincount(problem.rows["batch"], problem.mass, problem.n_batches)[:, None]
    # A gene that a batch does not express can have any low effect there, so it must count for little.
    weights = 2 * state.curvature * abundance / (1 + abundance)
    basis = state.loadings @ np.linalg.inv(metric).T
    terms = state.genes[:, state.layout.intercepts]
    basis = np.hstack([basis, terms / np.sqrt(np.maximum(state.curvature @ terms**2, 1e-300))])
    grams = np.array(list(problem.source.runtime.map(lambda own: (basis.T * own) @ basis, weights)))
    inverses = np.linalg.inv(grams + _RIDGE * np.eye(basis.shape[1]))
    shares = sizes * weights / np.maximum((sizes * weights).sum(axis=0), 1e-300) * pooled
    effects = rest = state.batch_effects
    for _ in range(_N_ROUNDS if pooled else 1):
        effects = effects - np.sum(shares * rest, axis=0)
        along = np.einsum("bkl,bl->bk", inverses, (weights * effects) @ basis)
        rest = effects - along @ basis.T
    information = sizes * state.curvature * abundance
    noise = information / np.maximum(information + problem.likelihood.unitless, 1e-100) ** 2 * (1 - shares)
    technical = np.maximum(np.sum(weights * (rest**2 - noise), axis=1), 0)
    return SplitEffects(along[:, : len(metric)] @ np.linalg.inv(metric), technical)
