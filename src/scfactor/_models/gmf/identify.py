"""One choice among the parameters that give the same means."""

from __future__ import annotations

import numpy as np

from scfactor._models.gmf.fitting.fit import Fit
from scfactor._models.gmf.model.gauge import Gauge, batch_means, orthogonalizing, singular_bases
from scfactor._models.gmf.model.problem import Problem, State


def identifying(problem: Problem, fit: Fit, parametrization: str, shift: np.ndarray | None = None) -> Gauge:
    """The gauge to the paper's constraints (A) with "B1", "B2" or "B3", or to "fisher".

    "fisher" is B1 with each gene weighted by its mean Fisher weight. There each batch's scores may be moved
    by a `shift`, instead of being centred.
    """
    state, last = fit.state, fit.last
    latent = state.layout.latent
    weights = state.curvature * stretching(problem) if parametrization == "fisher" else np.ones(problem.n_genes)
    if shift is not None:
        shift = np.hstack([shift, batch_means(state, last.batch_moments)[:, state.layout.rank :]])
    gauge, score_gram, loading_gram = orthogonalizing(state, last.moments, last.batch_moments, weights, shift)
    if not state.layout.rank:
        return gauge
    transform, strengths = singular_bases(score_gram, loading_gram)
    gauge = gauge.then_latent(latent, transform if parametrization in {"fisher", "B1"} else transform / strengths)
    loadings = state.genes @ gauge.backward[:, latent]
    if parametrization == "B3":
        rotation, triangle = np.linalg.qr(loadings.T)
        return gauge.then_latent(latent, rotation * _signs(triangle.diagonal()) * np.sqrt(problem.mass.sum()))
    if parametrization == "fisher":
        # The longer tail points up, which small changes in the data do not flip.
        leading = np.sum((np.sqrt(weights)[:, None] * loadings) ** 3, axis=0)
    elif parametrization == "B1":
        leading = _first_nonzero(loadings)
    else:
        top = np.flatnonzero(problem.mass)[:1000]
        leading = _first_nonzero(
            (state.cells[top] - gauge.shift[problem.rows["batch"][top]]) @ gauge.forward[:, latent]
        )
    return gauge.then_latent(latent, np.diag(_signs(leading)))


def stretching(problem: Problem) -> np.ndarray:
    """By gene: the part of its modality's weight that the likelihood does not have."""
    return problem.spread([part.weight / part.tempering for part in problem.parts] or 1.0)


def component_energies(problem: Problem, state: State) -> np.ndarray:
    """Modalities × components: the latent term's sum of squares in the Fisher metric, which approximates deviance."""
    scores = np.einsum("ij,ij->j", state.scores, state.scores, dtype=float)
    squares = state.curvature[:, None] * state.without_intercepts(state.loadings) ** 2
    return scores * np.array([squares[own].sum(axis=0) for own, _ in problem.likelihood.ranges])


def _first_nonzero(matrix: np.ndarray) -> np.ndarray:
    return matrix[np.argmax(matrix != 0, axis=0), np.arange(matrix.shape[1])]


def _signs(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0, -1.0, 1.0)
