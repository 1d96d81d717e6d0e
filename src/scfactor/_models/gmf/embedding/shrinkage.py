"""How far the penalty has drawn each cell towards its batch's centre, and scores with that evened out.

Shallow cells are drawn in further than deep ones, which would sort every cell type by depth.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scfactor._models.gmf.fitting.fit import Fit
from scfactor._models.gmf.model.gauge import Gauge, fisher_axes
from scfactor._models.gmf.model.problem import Problem

_LEAST_DEPTH = 0.1
# A penalty that predicts well also squeezes the axes of small cell types. This much of that is undone,
# except where the penalty outweighs the counts by more than this ratio, which marks noise.
_UNDONE, _NOISE_RATIO = 0.6, 3.0


@dataclass(frozen=True)
class Shrinkage:
    """In the stored scores, along the axes of a typical cell's information, scaled to unit variance."""

    centres: np.ndarray
    to_axes: np.ndarray
    from_axes: np.ndarray
    ratios: np.ndarray
    """The penalty over a typical cell's information."""
    targets: np.ndarray
    """The ratios that every cell is given instead."""
    typical_information: float

    @classmethod
    def fit(cls, problem: Problem, fit: Fit, gauge: Gauge) -> Shrinkage:
        """`fit` is as the solver left it, and `gauge` leads from there to the stored parameters."""
        latent, (information, axes) = fit.state.layout.latent, fisher_axes(fit.state)
        spreads = np.sqrt(
            np.maximum((axes.T @ fit.last.moments[latent, latent] @ axes).diagonal() / problem.n_active, 1e-30)
        )
        forward, ratios = gauge.forward[latent, latent], fit.state.penalty / information
        return cls(
            batch_centres(gauge, latent),
            np.linalg.solve(forward, axes / spreads).astype(np.float32),
            ((axes * spreads).T @ forward).astype(np.float32),
            ratios.astype(np.float32),
            (ratios * (1 - _UNDONE / (1 + (ratios / _NOISE_RATIO) ** 2))).astype(np.float32),
            max(float(np.median(fit.last.cell_information[problem.mass > 0])), 1e-30),
        )

    def apply(self, scores: np.ndarray, batch: np.ndarray, information: np.ndarray) -> np.ndarray:
        depth = np.maximum(information / np.float32(self.typical_information), np.float32(_LEAST_DEPTH))
        along = (scores - self.centres[batch]) @ self.to_axes
        # A cell far out has counts of its own markers, which a typical cell lacks, and was hardly shrunk.
        usual = np.float32(len(self.ratios) + 3 * np.sqrt(2 * len(self.ratios)))
        along /= np.maximum(np.einsum("ij,ij->i", along, along) / usual, 1)[:, None]
        return scores + (along * (self.ratios / depth[:, None] - self.targets) / (1 + self.targets)) @ self.from_axes


def batch_centres(gauge: Gauge, latent: slice) -> np.ndarray:
    """The stored scores of a cell that the penalty has shrunk all the way."""
    return (-gauge.shift[:, latent] @ gauge.forward[latent, latent]).astype(np.float32)
