"""Backed AnnData objects and their views, which anndata neither streams nor copies by itself."""

import copy
from typing import Any

import numpy as np
from anndata import AnnData

from scfactor._engine.file_checks import reporting_damage


def read_x(adata: AnnData) -> Any:
    """`adata.X`, which in backed mode is looked up in the file; `None` if there is none."""
    if not adata.isbacked:
        return adata.X
    with reporting_damage():
        if not adata.file.is_open:
            adata.file.open()
        return adata.X if "X" in adata.file else None


def is_backed_view(adata: AnnData) -> bool:
    return bool(adata.isbacked and adata.is_view)


def view_parts(view: AnnData) -> tuple[AnnData, np.ndarray, np.ndarray]:
    """The object that a view looks at, and the positions of the view's cells and genes in it."""
    parent = view._adata_ref

    def positions(index: Any, length: int) -> np.ndarray:
        return np.arange(length)[index if isinstance(index, slice) else np.asarray(index)]

    return parent, positions(view._oidx, parent.n_obs), positions(view._vidx, parent.n_vars)


def twin(adata: AnnData, *, own_handle: bool) -> AnnData:
    """A backed object on the same file, with annotations of its own.

    Saving an object points its handle at the new file, so a copy that users get needs its `own_handle`.
    """
    other = copy.copy(adata)
    if own_handle:
        other.file = type(adata.file)(other, adata.filename, adata.file._filemode)
        if adata.raw is not None:
            other._raw = copy.copy(adata.raw)
            other._raw._adata = other
    else:
        other._file_owner = adata  # the file manager refers to it only weakly
    other._obs, other._var, other._uns = adata.obs.copy(), adata.var.copy(), copy.deepcopy(adata.uns)
    for slot in ("obsm", "varm", "obsp", "varp"):
        setattr(other, slot, dict(getattr(adata, slot)))
    other._layers = dict(adata._layers)
    return other
