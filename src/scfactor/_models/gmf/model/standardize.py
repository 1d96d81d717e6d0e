"""The solver sees centred, scaled covariates, which keeps float32 Hessians well conditioned."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scfactor._models.design import Design, group_means
from scfactor._models.gmf.model.gauge import Gauge
from scfactor._models.gmf.model.problem import Layout


@dataclass(frozen=True)
class Standardization:
    x_means: np.ndarray
    """Batches × covariates: centring within batches uncouples the two in the genes' step."""
    x_scales: np.ndarray
    z_means: np.ndarray
    """Intercepts × covariates: each is centred within its modality, if that has an intercept."""
    z_scales: np.ndarray

    @classmethod
    def of(cls, design: Design, z: np.ndarray, layout: Layout) -> Standardization:
        """`z` holds the columns of Z, the intercepts first."""
        intercepts, covariates = np.hsplit(z, [layout.cell_intercept])
        x_means = group_means(design.covariates, design.batch, design.n_batches) * layout.gene_intercept
        z_means = np.reshape(
            [covariates[own > 0].mean(axis=0) for own in intercepts.T], (intercepts.shape[1], covariates.shape[1])
        )
        centred = (design.covariates - x_means[design.batch], covariates - intercepts @ z_means)
        x_scales, z_scales = (np.sqrt(np.square(values).mean(axis=0)) for values in centred)
        return cls(x_means, x_scales, z_means, z_scales)

    def x(self, design: Design, layout: Layout) -> np.ndarray:
        return with_intercept((design.covariates - self.x_means[design.batch]) / self.x_scales, layout.gene_intercept)

    def z(self, z: np.ndarray) -> np.ndarray:
        intercepts, covariates = np.hsplit(z, [len(self.z_means)])
        return np.hstack([intercepts, (covariates - intercepts @ self.z_means) / self.z_scales])

    def to_user(self, layout: Layout) -> Gauge:
        shift, forward = np.zeros((len(self.x_means), layout.width)), np.eye(layout.width)
        x = np.arange(layout.gene_intercept, layout.n_cell_terms)
        z = np.arange(layout.z.start + layout.cell_intercept, layout.width)
        shift[:, x], forward[x, x], forward[z, z] = -self.x_means / self.x_scales, self.x_scales, 1 / self.z_scales
        forward[z, layout.intercepts] = (-self.z_means / self.z_scales).T
        return Gauge.of(shift, forward)


def with_intercept(columns: np.ndarray, intercept: int) -> np.ndarray:
    return np.hstack([np.ones((len(columns), int(intercept))), columns])
