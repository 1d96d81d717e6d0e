"""Regularised NMF on AnnData: the fit, the choice of its rank, and the projection of new cells."""

from scfactor._adata.nmf.fitting import fit, select_rank
from scfactor._adata.nmf.options import Options
from scfactor._adata.nmf.projection import project

__all__ = ["Options", "fit", "project", "select_rank"]
