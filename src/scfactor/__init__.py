"""Count models, sparse PCA and NMF for single-cell data, at the speed of PCA."""

from scfactor import datasets, get, io, pl, pp, tl
from scfactor._messages import ConvergenceWarning

__all__ = ["ConvergenceWarning", "datasets", "get", "io", "pl", "pp", "tl"]
__version__ = "0.1.0"
