from functools import cache

import pytest
import scanpy as sc
from gmf_support import typed_counts

import scfactor as sf

FITS = {"gmf": sf.tl.gmf, "sparse_pca": sf.tl.sparse_pca, "ebcd": sf.tl.ebcd, "nmf": sf.tl.nmf_regularized}


@cache
def _cells(method):
    """Batches 0 and 1 of types a to c are the reference, but for every fourth cell. Type d is unseen."""
    adata = typed_counts([[300, 300, 40, 80], [300, 300, 0, 0], [150, 50, 50, 80]], n_genes=200, depth=1000, effect=0.3)
    adata.var_names = [f"G_{index}" for index in range(adata.n_vars)]
    adata.obs["type"] = adata.obs["type"].map(dict(enumerate("abcd"))).astype("category")
    fitted = (adata.obs["batch"] < 2) & (adata.obs["type"] != "d") & (adata.obs_names.astype(int) % 4 > 0)
    adata.obs["fitted"] = fitted
    if method != "gmf":
        sc.pp.normalize_total(adata, target_sum=1000)
        sc.pp.log1p(adata)
    return adata


@cache
def _reference(method, batch_key):
    reference = _cells(method)[_cells(method).obs["fitted"]].copy()
    FITS[method](reference, 5, batch_key=batch_key)
    return reference


@pytest.fixture
def world():
    """For a method: a fitted reference, and the other cells of the given batch and types."""

    def make(method="gmf", batch=2, types="abc", batch_key="batch"):
        obs = _cells(method).obs
        query = _cells(method)[~obs["fitted"] & (obs["batch"] == batch) & obs["type"].isin(list(types))].copy()
        return _reference(method, batch_key).copy(), query

    return make
