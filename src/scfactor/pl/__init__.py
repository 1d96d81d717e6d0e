"""Plots of stored fits. Matplotlib is imported when the first one is drawn."""

from scfactor.pl._batches import batches
from scfactor.pl._by_group import covariates, scores_by_group
from scfactor.pl._checks import mean_variance, residuals
from scfactor.pl._comparison import comparison
from scfactor.pl._convergence import convergence
from scfactor.pl._genes import loadings, top_genes
from scfactor.pl._mapping import mapping
from scfactor.pl._rank import rank_selection, stability, variance_explained
from scfactor.pl._scores import scores

__all__ = [
    "batches",
    "comparison",
    "convergence",
    "covariates",
    "loadings",
    "mapping",
    "mean_variance",
    "rank_selection",
    "residuals",
    "scores",
    "scores_by_group",
    "stability",
    "top_genes",
    "variance_explained",
]
