"""Data that needs no download."""

from scfactor.datasets._pbmc68k import pbmc68k
from scfactor.datasets._simulate import simulate

__all__ = ["pbmc68k", "simulate"]
