"""What holds for any shape, format and dtype."""

import anndata as ad
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inputs.calls import assert_finite, assert_same, contents, each_method, fit, tolerant
from scipy import sparse
from support import dense, quiet

import scfactor as sf

FORMATS = [np.array, np.asfortranarray, sparse.csr_matrix, sparse.csr_array, sparse.csc_matrix, sparse.csc_array]
DTYPES = [bool, np.uint8, np.int16, np.uint32, np.int64, np.float32, np.float64, np.longdouble]


@st.composite
def count_data(draw):
    """From one cell or gene up to several blocks of cells, and from nearly empty to deep."""
    n_cells, n_genes = draw(st.integers(1, 12) | st.integers(13, 300)), draw(st.integers(1, 40))
    rng, dtype = np.random.default_rng(draw(st.integers(0, 99))), draw(st.sampled_from(DTYPES))
    eta = rng.normal(size=(n_cells, 2)) @ rng.normal(0, 0.5, (2, n_genes)) + draw(st.integers(-4, 12))
    values = rng.poisson(np.exp(eta))
    values = np.minimum(values, np.iinfo(dtype).max) if np.dtype(dtype).kind in "iu" else values
    adata = ad.AnnData(draw(st.sampled_from(FORMATS))(values.astype(dtype)))
    adata.obs["batch"] = rng.integers(draw(st.integers(1, 4)), size=n_cells)
    return adata


@each_method
@given(adata=count_data(), share=st.floats(0, 1))
def test_a_fit_is_valid_and_that_of_clean_csr_or_there_is_nothing_to_fit(method, adata, share):
    values, before = dense(adata.X).astype(np.float32), contents(adata)
    clean, rank = ad.AnnData(sparse.csr_matrix(values), adata.obs.copy()), max(round(share * min(*adata.shape, 8)), 1)
    varies = np.ptp(values, axis=0) > 0
    if method in {"sparse_pca", "ebcd"}:
        groups = [values[adata.obs["batch"] == batch] for batch in set(adata.obs["batch"])]
        varies = np.any([np.ptp(group, axis=0) > 0 for group in groups], axis=0)
    if not varies.any():
        with tolerant(), pytest.raises(ValueError, match="nothing to fit"):
            fit(method, adata, rank, batch_key="batch")
        assert_same(contents(adata), before)
        return
    with tolerant(), quiet("did not converge"):
        for one in (adata, clean):
            fit(method, one, rank, batch_key="batch", max_iter=15)
        query = sf.tl.project(adata[-1:], adata, copy=True)
    assert_finite(adata)
    assert_finite(query)
    assert_same(contents(adata), contents(clean) | {"X": before["X"], "layers": before["layers"]})
    scores, loadings = adata.obsm[f"X_{method}"], adata.varm[method]
    assert scores.shape[1] == loadings.shape[1] == query.obsm[f"X_{method}"].shape[1] <= rank
    assert not loadings[~varies].any()
    assert adata.uns[method]["effective_rank"] == loadings.any(axis=0).sum()
    assert method != "nmf" or min(scores.min(), loadings.min()) >= 0


@given(adata=count_data())
def test_gene_deviances_are_those_of_the_formula(adata):
    values, expected = dense(adata.X).astype(np.float32).astype(float), np.zeros(adata.n_vars)
    for batch in set(adata.obs["batch"]):
        own = values[adata.obs["batch"] == batch]
        mean = np.outer(own.sum(axis=1), own.sum(axis=0)) / max(own.sum(), 1)
        expected += 2 * np.sum(own * np.log(np.where(own > 0, own, 1) / np.where(own > 0, mean, 1)), axis=0)
    sf.pp.deviant_genes(adata, batch_key="batch", family="poisson")
    np.testing.assert_allclose(adata.var["deviance"], expected, rtol=1e-6, atol=1e-6 + 1e-12 * values.sum())
