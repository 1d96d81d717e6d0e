"""What anndata does not do for backed objects: stream and copy their views, and write one block by block."""

import copy
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
from anndata import AnnData

from scfactor._engine import Block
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


def write_blocks(annotations: AnnData, blocks: Iterable[Block], path: Path) -> AnnData:
    """Write `annotations` with the blocks as its CSR `X`, and open the file as backed."""
    if path.exists():
        raise FileExistsError(f"{path} exists already. Remove it, or choose another path.")
    try:
        with anndata.settings.override(allow_write_nullable_strings=True):
            annotations.write_h5ad(path)
        with h5py.File(path, "r+") as file:
            group = file.create_group("X")
            group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": annotations.shape})
            indices, data = (
                group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**17,))
                for name, dtype in (("indices", np.int32), ("data", np.float32))
            )
            ends = [np.zeros(1, np.int64)]
            for block in blocks:
                at = len(data)
                ends.append(at + block.indptr[1:])
                for dataset, values in ((indices, block.indices), (data, block.data)):
                    dataset.resize((at + len(values),))
                    dataset[at:] = values
            group["indptr"] = np.concatenate(ends)
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    return anndata.read_h5ad(path, backed="r")
