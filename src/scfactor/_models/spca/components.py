"""From fitted loadings to components in the form of PCA's, and to the weights that score a cell."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from scfactor._models.spca.covariance import Covariance


@dataclass(frozen=True)
class Components:
    """X ≈ Z·`loadings`, where the scores Z = X·`weights`ᵀ are uncorrelated and have unit mean square."""

    loadings: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray
    """Of each gene on each score."""
    sizes: np.ndarray
    """The root mean square that each score gets when its loadings have unit length; 0 if it is dead."""
    objective: np.ndarray
    converged: bool
    details: dict = field(default_factory=dict)


def score_weights(
    covariance: Covariance, directions: np.ndarray, *, in_turn: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and slopes of the scores Polar.U(X·`directions`ᵀ), or of their Gram–Schmidt if `in_turn`."""
    weights, slopes = np.zeros_like(directions), np.zeros_like(directions)
    live = directions.any(axis=1)
    if live.any():
        image = covariance.times(directions[live])
        inner = image @ directions[live].T
        # Going by way of correlations keeps weak components accurate beside very strong ones.
        norms = np.sqrt(inner.diagonal())
        values, vectors = np.linalg.eigh(inner / np.outer(norms, norms))
        kept = values > 1e-12
        root, vectors = np.sqrt(values[kept]), vectors[:, kept]
        factor = norms[:, None] * vectors * root
        if in_turn:
            turn, triangle = np.linalg.qr(factor.T)
            turn = np.pad((turn * np.sign(triangle.diagonal())).T, ((0, len(factor) - len(turn)), (0, 0)))
        else:
            left, _, right = np.linalg.svd(factor, full_matrices=False)
            turn = left @ right
        mixing = turn @ (vectors / root).T / norms
        weights[live], slopes[live] = mixing @ directions[live], mixing @ image
    return weights, slopes


def unit_rows(rows: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1)
