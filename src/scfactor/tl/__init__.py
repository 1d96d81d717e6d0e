"""Fits, rank selection and projection."""

from scfactor.tl._project import project
from scfactor.tl._select_rank import select_rank

__all__ = ["project", "select_rank"]
