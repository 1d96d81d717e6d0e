"""Gene selection."""

from scfactor.pp._deviant_genes import deviant_genes

__all__ = ["deviant_genes"]
