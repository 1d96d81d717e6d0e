"""Fits, their genes, rank selection, projection, the transfer of labels, and tests between conditions."""

from scfactor.tl._compare import compare
from scfactor.tl._ebcd import ebcd
from scfactor.tl._gmf import gmf
from scfactor.tl._map_programs import map_programs
from scfactor.tl._name_components import name_components
from scfactor.tl._nmf_regularized import nmf_regularized
from scfactor.tl._project import project
from scfactor.tl._rank_genes import rank_genes
from scfactor.tl._select_rank import select_rank
from scfactor.tl._sparse_pca import sparse_pca
from scfactor.tl._transfer_labels import transfer_labels

__all__ = [
    "compare",
    "ebcd",
    "gmf",
    "map_programs",
    "name_components",
    "nmf_regularized",
    "project",
    "rank_genes",
    "select_rank",
    "sparse_pca",
    "transfer_labels",
]
