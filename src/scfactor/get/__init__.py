"""Tables from stored fits."""

from scfactor.get._coefficients import coefficients
from scfactor.get._comparison import comparison
from scfactor.get._fitted import fitted
from scfactor.get._loadings import loadings
from scfactor.get._reference import reference
from scfactor.get._residuals import residuals
from scfactor.get._sample_counts import sample_counts
from scfactor.get._scores import scores
from scfactor.get._top_genes import top_genes
from scfactor.get._usages import usages

__all__ = [
    "coefficients",
    "comparison",
    "fitted",
    "loadings",
    "reference",
    "residuals",
    "sample_counts",
    "scores",
    "top_genes",
    "usages",
]
