"""Writing a new h5ad file whose matrix is never whole in memory."""

from collections.abc import Iterable
from pathlib import Path

import anndata
import h5py
import numpy as np

from scfactor._engine import Block


def write_blocks(annotations: anndata.AnnData, blocks: Iterable[Block], path: Path) -> anndata.AnnData:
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
