"""Count models, sparse PCA and NMF for single-cell data, at the speed of PCA."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from scfactor._messages import ConvergenceWarning

if TYPE_CHECKING:
    from scfactor import datasets, get, io, pl, pp, tl

__all__ = ["ConvergenceWarning", "datasets", "get", "io", "pl", "pp", "tl"]
__version__ = "0.3.0"


def __getattr__(name: str) -> ModuleType:
    """Load a subpackage at its first use, which keeps the import quick."""
    if name not in __all__:
        raise AttributeError(f"module 'scfactor' has no attribute {name!r}")
    return import_module(f"scfactor.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
