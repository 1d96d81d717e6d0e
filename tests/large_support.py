"""What the tests of backed files and dask share."""

import anndata as ad
import numpy as np
from support import quiet

import scfactor as sf

FITS = {
    "gmf": sf.tl.gmf,
    "sparse_pca": sf.tl.sparse_pca,
    "ebcd": sf.tl.ebcd,
    "nmf": sf.tl.nmf_regularized,
}
# As stated in docs/large_data.md: the norm of the difference over that of the result in memory.
LINEAR_TOLERANCE, EMBEDDING_TOLERANCE = 1e-6, 1e-4


def annotated(adata, matrix):
    return ad.AnnData(matrix, obs=adata.obs[["batch"]].copy(), var=adata.var[["highly_variable"]].copy())


def fitted(name, adata, n_comps=3, **keywords):
    FITS[name](adata, n_comps, batch_key="batch", **keywords)
    return adata


def read_lazy(path):
    with quiet("onsolidated"):
        return ad.experimental.read_lazy(path)


def difference(found, wanted):
    return np.linalg.norm(np.asarray(found) - np.asarray(wanted)) / np.linalg.norm(wanted)


def assert_same_fit(name, found, wanted, *, exactly=False):
    linear, embedding = (0, 0) if exactly else (LINEAR_TOLERANCE, EMBEDDING_TOLERANCE)
    assert difference(found.varm[name], wanted.varm[name]) <= linear
    assert difference(sf.get.scores(found, name), sf.get.scores(wanted, name)) <= linear
    assert difference(found.obsm[f"X_{name}"], wanted.obsm[f"X_{name}"]) <= (embedding if name == "gmf" else linear)


def contents(adata):
    """The names of all that a call could have written."""
    return [list(slot) for slot in (adata.obs.columns, adata.var.columns, adata.obsm, adata.varm, adata.uns)]
