"""Moment estimates of the dispersion, corrected for what the fit has absorbed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from scfactor._models.gmf.model.problem import Problem, State

ALPHA_RANGE = (1e-4, 1e2)
# A gene's scale is shrunk towards the common one as if by this many cells.
_PRIOR_CELLS = 10.0
_LEAST_PRIOR_SPREAD = 0.02
# In the α that genes are shrunk towards, none has more say than this many times the prior. Otherwise a few abundant
# genes set it, and it swings from round to round.
_MOST_SAY, _REWEIGHTINGS = 5.0, 8


def _common_alpha(excess: np.ndarray, information: np.ndarray, weights: np.ndarray) -> float:
    return float(np.clip(weights @ excess / max(weights @ information, 1e-300), *ALPHA_RANGE))


def _prior_information(common: float) -> float:
    """Worth a standard deviation of about 1 in log α."""
    return 2 / max(common, _LEAST_PRIOR_SPREAD) ** 2


def from_moments(
    problem: Problem, state: State, moments: np.ndarray, modes: Sequence[str | None], damping: float
) -> tuple[np.ndarray, np.ndarray]:
    """The dispersion, and about what each gene's mean Fisher weight is under it.

    `modes` says for each modality whether to estimate it: by "gene", in "common", or not.
    The share `damping` of its logarithm stays as it was.
    """
    # Sums are brought back to the number of cells that were seen, which sets their precision.
    n_seen = np.count_nonzero(problem.mass)
    moments = moments * (n_seen / problem.mass.sum())
    dispersion, curvature = state.dispersion.copy(), moments[1] / n_seen
    unabsorbed = np.maximum(1 - absorbed_share(problem, state, curvature, moments[0]), 0.05)
    for part, mode in zip(problem.modalities(state.layout), modes, strict=True):
        if mode in {"gene", "common"}:
            own, is_shape = part.columns, part.likelihood.family.dispersion == "shape"
            sums = moments[2:, own] / part.tempering
            new = _estimate(moments[0, own], sums, unabsorbed[own], is_shape, mode == "gene", state.least_scale)
            new = new * (dispersion[own] / new) ** damping
            typical_mean = sums[2] / np.maximum(sums[1], 1e-300)
            curvature[own] *= (
                (1 + dispersion[own] * typical_mean) / (1 + new * typical_mean) if is_shape else dispersion[own] / new
            )
            dispersion[own] = new
    return dispersion, curvature


def _estimate(
    count: np.ndarray, sums: np.ndarray, unabsorbed: np.ndarray, is_shape: bool, per_gene: bool, least_scale: float
) -> np.ndarray:
    squares, *rest = sums
    if is_shape:
        excess, information = squares / unabsorbed - rest[0], rest[1]
        common = _common_alpha(excess, information, np.ones(len(excess)))
        for _ in range(_REWEIGHTINGS * per_gene):
            common = _common_alpha(
                excess, information, 1 / (1 + information / (_MOST_SAY * _prior_information(common)))
            )
        prior = _prior_information(common)
        own = np.clip((excess + prior * common) / (information + prior), *ALPHA_RANGE)
    else:
        freedom = count * unabsorbed
        common = max(squares.sum() / max(freedom.sum(), 1e-300), least_scale)
        own = (squares + _PRIOR_CELLS * common) / (freedom + _PRIOR_CELLS)
    return own if per_gene else np.full(len(count), common)


def absorbed_share(problem: Problem, state: State, weights: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The mean leverage of each gene's entries: the share of their noise that the parameters have fitted."""
    layout = state.layout
    basis = state.genes[:, layout.cell_free]
    hessian = (basis.T * weights) @ basis + np.diag(state.cell_ridge(problem))
    by_cells = weights * np.sum(basis @ np.linalg.pinv(hessian, hermitian=True) * basis, axis=1)
    information = weights[:, None] * (problem.mass @ np.square(state.scores))
    loadings = information / np.maximum(information + state.gene_ridge(problem)[:, layout.latent], 1e-300)
    n_batches = len(np.unique(problem.rows["batch"]))
    by_gene = (layout.n_cell_terms + n_batches - 1 + loadings.sum(axis=1)) / np.maximum(count, 1)
    return 1 - (1 - np.minimum(by_cells, 1)) * (1 - np.minimum(by_gene, 1))
