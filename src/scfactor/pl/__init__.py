"""Plots of stored fits. Matplotlib is imported when the first one is drawn."""

from scfactor.pl._batches import batches
from scfactor.pl._comparison import comparison
from scfactor.pl._convergence import convergence
from scfactor.pl._covariates import covariates
from scfactor.pl._loadings import loadings
from scfactor.pl._mapping import mapping
from scfactor.pl._mean_variance import mean_variance
from scfactor.pl._rank_selection import rank_selection
from scfactor.pl._residuals import residuals
from scfactor.pl._scores import scores
from scfactor.pl._scores_by_group import scores_by_group
from scfactor.pl._stability import stability
from scfactor.pl._top_genes import top_genes
from scfactor.pl._variance_explained import variance_explained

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
