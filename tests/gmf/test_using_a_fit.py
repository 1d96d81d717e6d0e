import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from gmf_support import means, planted, poisson_deviance
from scipy import stats
from support import dense

import scfactor as sf


@pytest.fixture(scope="module")
def fit():
    adata, rng = planted(600, 80, n_batches=3, alpha=0.1), np.random.default_rng(0)
    adata.obs["age"], adata.obs["size"] = rng.normal(50, 10, adata.n_obs), rng.normal(0, 0.2, adata.n_obs)
    adata.var["length"] = rng.normal(3, 1, adata.n_vars)
    sf.tl.gmf(adata, 3, batch_key="batch", covariates="age", var_covariates="length", offset="size")
    return adata


def bare(adata):
    return ad.AnnData(adata.X.copy(), obs=adata.obs[["batch", "age", "size"]].copy(), var=adata.var[[]].copy())


def test_the_stored_parts_add_up_to_the_fitted_means(fit):
    genes, cells = sf.get.coefficients(fit), sf.get.coefficients(fit, axis="obs")
    eta = sf.get.scores(fit).to_numpy() @ sf.get.loadings(fit).to_numpy().T + fit.obs[["size"]].to_numpy()
    eta += genes["intercept"].to_numpy() + np.outer(fit.obs["age"], genes["age"])
    eta += genes[[f"batch[{name}]" for name in fit.obs["batch"]]].to_numpy().T
    eta += cells[["intercept"]].to_numpy() + np.outer(cells["length"], fit.var["length"])
    np.testing.assert_allclose(sf.get.fitted(fit, kind="link"), eta, atol=1e-5)
    np.testing.assert_allclose(means(fit), np.exp(eta), rtol=1e-4)
    np.testing.assert_allclose((sf.get.residuals(fit) ** 2).sum(axis=1), fit.obs["gmf_deviance"], rtol=1e-3)


def test_chosen_cells_and_genes(fit):
    for get in (
        sf.get.fitted,
        sf.get.residuals,
        lambda *args, **options: sf.get.fitted(*args, without="all", **options),
    ):
        expected = get(fit).loc[["c9", "c2"], ["g7", "g3", "g7"]]
        pd.testing.assert_frame_equal(get(fit, cells=["c9", "c2"], genes=[7, 3, 7]), expected)
    with pytest.raises(KeyError, match="Did you mean 'g7'"):
        sf.get.fitted(fit, genes="G7")


def test_corrected_expression_depends_on_the_scores_alone(fit):
    corrected = sf.get.fitted(fit, without="all").to_numpy(float)
    np.testing.assert_allclose(corrected.sum(axis=1), fit.X.sum() / fit.n_obs, rtol=1e-4)
    rest = np.log(corrected) - fit.obsm["gmf_scores"] @ fit.varm["gmf"].T
    np.testing.assert_allclose(rest - rest[:, :1] - rest[:1] + rest[0, 0], 0, atol=1e-4)


def test_residuals_after_normalising_ask_for_the_counts(fit):
    adata = fit.copy()
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    with pytest.raises(ValueError, match="layer='counts'"):
        sf.get.residuals(adata)
    pd.testing.assert_frame_equal(sf.get.residuals(adata, layer="counts"), sf.get.residuals(fit))


def test_sampled_counts_have_the_fitted_moments(fit):
    draws, mean = sf.get.sample_counts(fit).to_numpy(), means(fit)
    standard = (draws - mean) / np.sqrt(mean + fit.var["gmf_dispersion"].to_numpy() * mean**2)
    assert abs(standard.mean()) < 0.02
    assert standard.var() == pytest.approx(1, abs=0.04)
    np.testing.assert_array_equal(draws, sf.get.sample_counts(fit))
    assert not np.array_equal(draws, sf.get.sample_counts(fit, random_state=1))


def test_top_genes_rank_by_importance(fit):
    table = sf.get.top_genes(fit, n_genes=4, direction="negative")
    importance = sf.get.loadings(fit)["gmf_2"] * np.sqrt(1 / (1 + 0.5 / fit.var["gmf_fisher_weight"]))
    assert table[table["component"] == "gmf_2"]["gene"].tolist() == importance.nsmallest(4).index.tolist()


@pytest.mark.parametrize("parametrization", ["denoised", "fisher", "B1", "B3"])
def test_projecting_the_training_cells_returns_their_scores(fit, parametrization):
    options = {"batch_key": "batch", "covariates": "age", "var_covariates": "length", "offset": "size"}
    reference = sf.tl.gmf(fit, 3, parametrization=parametrization, copy=True, **options)
    query = bare(reference)[:, ::-1].copy()
    sf.tl.project(query, reference)
    assert np.abs(query.obsm["X_gmf"] - reference.obsm["X_gmf"]).max() < 2e-3 * reference.obsm["X_gmf"].std()


def test_a_cell_of_a_known_batch_does_not_depend_on_the_others(fit):
    together, alone = bare(fit), bare(fit[[17]])
    together.obs["batch"] = np.where(np.arange(fit.n_obs) > 300, "new", together.obs["batch"])
    for query in (together, alone):
        sf.tl.project(query, fit)
    np.testing.assert_allclose(alone.obsm["X_gmf"][0], together.obsm["X_gmf"][17], atol=1e-3)


def test_absent_genes_are_missing_and_not_zero(fit):
    fewer, masked = bare(fit)[:, 30:].copy(), bare(fit)
    masked.X = np.where(np.arange(fit.n_vars) < 30, np.nan, dense(masked.X))
    with pytest.warns(UserWarning, match="30 of the 80 genes"):
        sf.tl.project(fewer, fit)
    sf.tl.project(masked, fit)
    np.testing.assert_allclose(fewer.obsm["X_gmf"], masked.obsm["X_gmf"], atol=0.03)
    assert stats.pearsonr(fewer.obsm["X_gmf"][:, 0], fit.obsm["X_gmf"][:, 0])[0] > 0.95


@pytest.mark.parametrize("family", ["nb", "gaussian"])
def test_an_unseen_batch_gets_effects_of_its_own(family):
    adata = planted(1500, 100, n_batches=3, level=1.5)
    if family == "gaussian":
        adata.X = np.log1p(dense(adata.X))
    is_query = (adata.obs["batch"] == "b2").to_numpy()
    reference, query = adata[~is_query].copy(), adata[is_query].copy()
    sf.tl.gmf(reference, 3, batch_key="batch", family=family)
    sf.tl.project(query, reference)

    def predictors(part):
        return np.column_stack([sf.get.scores(part), np.ones(part.n_obs)])

    to_truth = np.linalg.lstsq(predictors(reference), reference.obsm["true"])[0]
    errors = [np.sqrt(np.mean((predictors(part) @ to_truth - part.obsm["true"]) ** 2)) for part in (reference, query)]
    assert errors[1] < 1.35 * errors[0]


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_deviant_genes_match_the_deviance_written_out(family):
    adata = planted(300, 40, n_batches=2, level=0)
    sf.pp.deviant_genes(adata, 10, batch_key="batch", family=family)
    expected = 0
    for y in (dense(adata.X)[::2].astype(float), dense(adata.X)[1::2].astype(float)):
        totals, shares = y.sum(axis=1, keepdims=True), y.sum(axis=0) / y.sum()
        binomial = 2 * (stats.binom.logpmf(y, totals, y / totals) - stats.binom.logpmf(y, totals, shares))
        expected += (binomial if family == "binomial" else poisson_deviance(y, totals * shares)).sum(axis=0)
    np.testing.assert_allclose(adata.var["deviance"], expected, rtol=1e-6)
    assert set(np.flatnonzero(adata.var["highly_variable"])) == set(np.argsort(-expected)[:10])
