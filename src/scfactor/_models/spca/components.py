"""From fitted loadings to components in the form of PCA's, and to the weights that score a cell."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from scfactor._models.spca.covariance import Covariance
from scfactor._models.spca.solver import polar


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
    """The weights and slopes of the scores Polar.U(X·`directions`ᵀ), or of their Gram–Schmidt if `in_turn`.

    A direction that adds nothing to those before it gets zeros.
    """
    weights, slopes = np.zeros_like(directions), np.zeros_like(directions)
    if not directions.any():
        return weights, slopes
    image = covariance.times(directions)
    inner = image @ directions.T
    factor = np.zeros_like(inner)
    for index in range(len(inner)):
        column = inner[index:, index] - factor[index:, :index] @ factor[index, :index]
        if column[0] > 1e-12 * abs(inner[index, index]):
            factor[index:, index] = column / np.sqrt(column[0])
    live = factor.diagonal() > 0
    factor = factor[np.ix_(live, live)]
    mixing = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    if not in_turn:
        mixing = polar(factor) @ mixing
    weights[live], slopes[live] = mixing @ directions[live], mixing @ image[live]
    return weights, slopes


def unit_rows(rows: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1)
