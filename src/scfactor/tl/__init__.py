"""Fits, rank selection and projection."""

from scfactor.tl._ebcd import ebcd
from scfactor.tl._gmf import gmf
from scfactor.tl._map_programs import map_programs
from scfactor.tl._nmf_regularized import nmf_regularized
from scfactor.tl._project import project
from scfactor.tl._select_rank import select_rank
from scfactor.tl._sparse_pca import sparse_pca

__all__ = ["ebcd", "gmf", "map_programs", "nmf_regularized", "project", "select_rank", "sparse_pca"]
