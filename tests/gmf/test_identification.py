import numpy as np
import pandas as pd
import pytest
from gmf_support import means, planted

import scfactor as sf


@pytest.fixture(scope="module")
def fits():
    adata, rng = planted(n_batches=3), np.random.default_rng(0)
    adata.obs["age"], adata.var["length"] = rng.normal(50, 10, adata.n_obs), rng.normal(3, 1, adata.n_vars)
    design = {"batch_key": "batch", "covariates": "age", "var_covariates": "length"}
    names = ("B1", "B2", "B3", "fisher", "denoised")
    return {name: sf.tl.gmf(adata, 3, parametrization=name, copy=True, **design) for name in names}


def factors(adata):
    return sf.get.scores(adata).to_numpy(float), adata.varm["gmf"]


def assert_descending_diagonal(matrix):
    np.testing.assert_allclose(matrix, np.diag(np.sort(matrix.diagonal())[::-1]), atol=1e-4 * matrix.max())


@pytest.mark.parametrize("name", ["B2", "B3", "fisher", "denoised"])
def test_no_parametrization_changes_the_means(fits, name):
    np.testing.assert_allclose(means(fits[name]), means(fits["B1"]), rtol=1e-4)


@pytest.mark.parametrize("name", ["B1", "B2", "B3"])
def test_constraints_a(fits, name):
    adata = fits[name]
    scores, loadings = factors(adata)
    x = np.column_stack([pd.get_dummies(adata.obs["batch"]), adata.obs["age"]]).astype(float)
    z = np.column_stack([np.ones(adata.n_vars), adata.var["length"]])
    for design, values in ((x, scores), (x, adata.obsm["gmf_cell_coefficients"]), (z, loadings)):
        cosines = design.T @ values / np.outer(np.linalg.norm(design, axis=0), np.linalg.norm(values, axis=0))
        assert np.abs(cosines).max() < 1e-5


def test_b1(fits):
    scores, loadings = factors(fits["B1"])
    np.testing.assert_allclose(loadings.T @ loadings, np.eye(3), atol=1e-6)
    assert_descending_diagonal(scores.T @ scores)
    assert (loadings[0] > 0).all()


def test_b2(fits):
    scores, loadings = factors(fits["B2"])
    np.testing.assert_allclose(scores.T @ scores, np.eye(3), atol=1e-5)
    assert_descending_diagonal(loadings.T @ loadings)
    assert (scores[0] > 0).all()


def test_b3(fits):
    scores, loadings = factors(fits["B3"])
    np.testing.assert_allclose(np.cov(scores.T, bias=True), np.eye(3), atol=1e-5)
    np.testing.assert_allclose(np.triu(loadings, 1), 0, atol=1e-8)
    assert (loadings.diagonal() > 0).all()


def test_fisher(fits):
    adata = fits["fisher"]
    (scores, loadings), mean = factors(adata), means(adata)
    weights = (mean / (1 + adata.var["gmf_dispersion"].to_numpy() * mean)).mean(axis=0)
    np.testing.assert_allclose(adata.var["gmf_fisher_weight"], weights, rtol=0.03)
    np.testing.assert_allclose(
        (loadings.T * adata.var["gmf_fisher_weight"].to_numpy()) @ loadings, np.eye(3), atol=1e-6
    )
    assert_descending_diagonal(scores.T @ scores)
    assert np.all(np.diff(adata.uns["gmf"]["deviance_ratio"]) < 0)


def test_the_embedding_keeps_the_linear_scores_beside_it(fits):
    np.testing.assert_array_equal(fits["denoised"].obsm["gmf_scores"], fits["fisher"].obsm["X_gmf"])
    assert_descending_diagonal(np.cov(fits["denoised"].obsm["X_gmf"].T))


def test_the_components_explain_what_the_design_alone_leaves():
    adata = planted()
    explained = [sf.tl.gmf(adata, rank, family="poisson", copy=True).uns["gmf"] for rank in (0, 3)]
    gain = explained[1]["deviance_explained"] - explained[0]["deviance_explained"]
    assert explained[1]["deviance_ratio"].sum() == pytest.approx(gain, rel=1e-3)
