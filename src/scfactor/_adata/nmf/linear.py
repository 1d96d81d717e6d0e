"""An NMF fit as the linear model that novelty is measured from."""

import numpy as np

from scfactor._models.nmf.problem import Genes
from scfactor._models.novelty import LinearModel


def linear_model(genes: Genes, scales: np.ndarray, loss: str, mean_usage: float) -> LinearModel:
    """Counts are measured in units of their Poisson noise, and their scalings act on the mean cell."""
    programs, baselines = genes
    if loss != "kl":
        return LinearModel(programs * scales, baselines * scales, scales)
    means = mean_usage * programs.sum(axis=0)
    return LinearModel(programs, (baselines - 1) * means, np.sqrt(means + 1e-3 * means.mean() + 1e-12))
