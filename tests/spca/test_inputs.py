"""What both methods share: the covariance, its two forms, and odd data."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import round_trip, shared_data, write

import scfactor as sf
from scfactor._engine import BlockSource
from scfactor._engine.block import as_block
from scfactor._models.spca import moments

DESIGN = {"batch_key": "batch", "covariates": "depth", "scale": True}
both = pytest.mark.parametrize("method", ["sparse_pca", "ebcd"])


def fit(method, adata, n_comps=3, **keywords):
    return getattr(sf.tl, method)(adata, n_comps, copy=True, **keywords)


def assert_same(method, first, second, atol=1e-5):
    np.testing.assert_allclose(first.varm[method], second.varm[method], atol=atol)
    np.testing.assert_allclose(first.obsm[f"X_{method}"], second.obsm[f"X_{method}"], atol=10 * atol)


@pytest.mark.parametrize("density", [0.05, 0.9])
def test_gram_matrix(density):
    matrix = sparse.random(600, 300, density, "csr", np.float32, np.random.default_rng(0))
    values = matrix.toarray().astype(float)
    np.testing.assert_allclose(moments.unpack_gram(moments.packed_gram(as_block(matrix)), 300), values.T @ values)


@both
@pytest.mark.parametrize("design", [DESIGN, {}, {"zero_center": False, "covariates": "depth"}], ids=str)
def test_implicit_regression_equals_explicit(cells, residuals, method, design):
    explicit = fit(method, ad.AnnData(residuals(cells, **design)), zero_center=False)
    assert_same(method, fit(method, cells, **design), explicit, 2e-4)


@pytest.mark.parametrize(("method", "keywords"), [("ebcd", {}), ("sparse_pca", {}), ("sparse_pca", {"penalty": "cv"})])
def test_gram_matrix_and_products_agree(cells, monkeypatch, method, keywords):
    by_gram = fit(method, cells, **DESIGN, **keywords)
    monkeypatch.setattr(moments, "_MOST_GRAM_GENES", 10)
    by_products = fit(method, cells, **DESIGN, **keywords)
    assert (by_gram.uns[method]["operator"], by_products.uns[method]["operator"]) == ("gram", "products")
    assert_same(method, by_gram, by_products)


@both
def test_two_passes(cells, monkeypatch, method):
    passes, original = [], BlockSource.map_reduce
    monkeypatch.setattr(BlockSource, "map_reduce", lambda *a, **k: passes.append(1) or original(*a, **k))
    fit(method, cells, **DESIGN)
    assert len(passes) == 2


@both
def test_threads_files_and_dask(cells, tmp_path, method):
    expected = fit(method, cells, n_jobs=1, **DESIGN)
    threaded = fit(method, cells, n_jobs=3, **DESIGN)
    np.testing.assert_array_equal(threaded.obsm[f"X_{method}"], expected.obsm[f"X_{method}"])
    backed = ad.read_h5ad(write(cells, tmp_path / "cells.h5ad"), backed="r")
    getattr(sf.tl, method)(backed, 3, **DESIGN)
    assert_same(method, backed, expected)
    backed.file.close()
    cells.X = da.from_array(cells.X.toarray(), chunks=(70, -1))
    assert_same(method, fit(method, cells, **DESIGN), expected)


def test_cross_validation_with_dask(cells):
    expected = fit("sparse_pca", cells, penalty="cv", n_folds=2).uns["sparse_pca"]["penalty_selection"]["explained"]
    cells.X = da.from_array(cells.X.toarray(), chunks=(70, -1))
    found = fit("sparse_pca", cells, penalty="cv", n_folds=2).uns["sparse_pca"]["penalty_selection"]["explained"]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@both
@pytest.mark.parametrize(("factor", "shift"), [(2.0**-40, 0), (2.0**40, 0), (1, 1000)])
def test_units_and_origin_do_not_matter(cells, method, factor, shift):
    moved = ad.AnnData((cells.X.toarray() + shift) * -factor)
    np.testing.assert_allclose(fit(method, moved).varm[method], fit(method, cells).varm[method], atol=1e-3)


@both
@pytest.mark.parametrize("n_cells", [400, 40])
def test_covariance_matrix_as_input(cells, tmp_path, method, n_cells):
    cells = cells[:n_cells].copy()
    expected = fit(method, cells, scale=True)
    found = getattr(sf.tl, method)(cells.to_df().cov().astype(np.float32), 3, n_samples=n_cells, scale=True)
    found = round_trip(found, tmp_path / "fit.h5ad")
    assert found.shape == (0, 60)
    np.testing.assert_allclose(found.varm[method], expected.varm[method], atol=1e-3)
    sf.tl.project(cells, found)
    np.testing.assert_allclose(cells.obsm[f"X_{method}"], expected.obsm[f"X_{method}"], atol=1e-2)


@pytest.mark.parametrize(
    ("matrix", "keywords", "message"),
    [
        (np.ones((3, 2)), {}, "square"),
        ([[1, 0.5], [0, 1]], {}, "not symmetric"),
        ([[1, 2], [2, 1]], {}, "semi-definite"),
        ([[1, 0], [0, -1]], {}, "semi-definite"),
        ([[1, np.nan], [np.nan, 1]], {}, "2 NaN"),
        (np.eye(2), {"batch_key": "batch"}, "need the cells"),
        (np.eye(2), {"penalty": "cv"}, "needs the cells"),
        (np.eye(2), {"n_samples": None}, "give `n_samples`"),
        (ad.AnnData(np.eye(2)), {}, "goes with a covariance"),
    ],
)
def test_bad_covariance_matrix(matrix, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sf.tl.sparse_pca(matrix, 1, **{"n_samples": 10} | keywords)


@both
def test_degenerate_genes_and_cells(cells, method):
    values = cells.X.toarray()
    values[:, 0], values[7] = 0, 0
    cells.X = values
    with pytest.warns(UserWarning, match="1 empty or constant genes.*1 cells") as caught:
        result = fit(method, cells, scale=True)
    assert len(caught) == 1
    assert not result.varm[method][0].any()
    assert np.flatnonzero(~result.obsm[f"X_{method}"].any(axis=1)).tolist() == [7]


@both
def test_a_gene_that_the_batches_explain_is_not_scaled_up(cells, method):
    expected = fit(method, cells[:, 1:], **DESIGN)
    cells.X = np.column_stack([0.3 + cells.obs["batch"].cat.codes, cells.X[:, 1:].toarray()])
    with pytest.warns(UserWarning, match="1 empty or constant"):
        assert_same(method, fit(method, cells, **DESIGN)[:, 1:], expected)


@both
@pytest.mark.parametrize("shape", [(100, 20), (20, 100)])
def test_data_of_lower_rank_than_asked_for(method, shape):
    rng = np.random.default_rng(0)
    adata = ad.AnnData(rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])))
    result = fit(method, adata, 5)
    assert result.uns[method]["effective_rank"] == 2
    np.testing.assert_allclose(result.obsm[f"X_{method}"] @ result.varm[method].T, adata.X - adata.X.mean(0), atol=0.2)


@both
def test_bad_values(cells, method):
    for value, message in ((np.nan, "1 NaN"), (np.inf, "1 infinite")):
        cells.X.data[0] = value
        with pytest.raises(ValueError, match=message):
            fit(method, cells)
    with pytest.raises(ValueError, match="none of the 4 chosen genes of X varies"):
        fit(method, ad.AnnData(np.full((9, 4), 0.5)))
    with pytest.raises(ValueError, match="above the size"):
        fit(method, cells, 61)
    with pytest.warns(UserWarning, match="raw counts"):
        fit(method, ad.AnnData(np.random.default_rng(0).poisson(3, (50, 9))))


@both
def test_max_iter(cells, method):
    with pytest.warns(sf.ConvergenceWarning):
        info = fit(method, cells, 5, max_iter=1, tol=0).uns[method]
    assert (info["converged"], info["n_iter"]) == (False, 1)


@both
@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_projection_returns_the_training_scores(cells, tmp_path, method, suffix):
    reference = round_trip(fit(method, cells, mask_var=np.arange(60) != 5, **DESIGN), tmp_path / f"fit{suffix}")
    query = cells[::7, ::-1].copy()
    sf.tl.project(query, reference[:3, np.roll(np.arange(60), 9)])
    np.testing.assert_allclose(query.obsm[f"X_{method}"], reference.obsm[f"X_{method}"][::7], atol=1e-5)


@both
def test_projection_centres_an_unseen_batch(cells, method):
    reference, own = fit(method, cells, **DESIGN), (cells.obs["batch"] == "b").to_numpy()
    cells.X = cells.X.toarray() + np.outer(own, np.linspace(1, 2, 60))
    cells.obs["batch"] = pd.Categorical(np.where(own, "new", cells.obs["batch"]))
    sf.tl.project(cells, reference)
    np.testing.assert_allclose(cells.obsm[f"X_{method}"], reference.obsm[f"X_{method}"], atol=1e-4)


@both
@pytest.mark.parametrize("kept", [np.arange(60) % 2 == 0, np.arange(60) >= 12], ids=["half", "a program"])
def test_absent_genes_are_missing_not_zero(cells, residuals, method, kept):
    reference = fit(method, cells, scale=True)
    with pytest.warns(UserWarning, match="count as missing"):
        found = sf.tl.project(cells[:, kept], reference, copy=True).obsm[f"X_{method}"]
    scores, seen = reference.obsm[f"X_{method}"], residuals(cells)[:, kept]
    best = seen @ np.linalg.lstsq(seen, scores)[0]
    assert np.sum((found - scores) ** 2) < 1.35 * np.sum((best - scores) ** 2)


@pytest.mark.parametrize(("method", "criterion"), [("sparse_pca", None), ("sparse_pca", "cv"), ("ebcd", "elbo")])
def test_select_rank(cells, method, criterion):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(400, 4)) @ rng.normal(size=(4, 60))
    cells.X = signal + rng.normal(size=(400, 60)) + rng.normal(size=(3, 60))[cells.obs["batch"].cat.codes]
    assert sf.tl.select_rank(cells, method, criterion=criterion, batch_key="batch") == 4
    assert sf.tl.select_rank(cells, method, criterion=criterion, ranks=range(2, 10)) == 6
    assert cells.uns[f"{method}_rank"]["table"].columns.isin([criterion or "eigengap"]).any()
    with pytest.raises(TypeError, match="Did you mean 'batch_key'"):
        sf.tl.select_rank(cells, method, batchkey="batch")


@pytest.mark.parametrize(("method", "keywords"), [("ebcd", {}), ("sparse_pca", {"n_nonzero": 50})])
def test_rounding_does_not_decide_the_optimum_on_real_data(monkeypatch, method, keywords):
    adata = shared_data("timing/pbmc_facs_1000")
    by_gram = fit(method, adata, 10, layer="lognorm", **keywords)
    monkeypatch.setattr(moments, "_MOST_GRAM_GENES", 10)
    assert_same(method, by_gram, fit(method, adata, 10, layer="lognorm", **keywords))
