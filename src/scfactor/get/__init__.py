"""Tables from stored fits."""

from scfactor.get._comparison import comparison
from scfactor.get._components import coefficients, loadings, scores, top_genes, usages
from scfactor.get._fitted import fitted
from scfactor.get._reference import reference
from scfactor.get._residuals import residuals
from scfactor.get._sample_counts import sample_counts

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
