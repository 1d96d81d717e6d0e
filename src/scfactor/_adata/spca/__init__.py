"""Sparse PCA and EBCD on AnnData objects."""

from scfactor._adata.spca.projection import project
from scfactor._adata.spca.rank import select_rank

__all__ = ["project", "select_rank"]
