"""GMF on tiny, very sparse, very deep and partly missing data."""

import anndata as ad
import numpy as np
import pytest
from gmf_support import means, planted
from inputs.calls import (
    N_CELLS,
    N_GENES,
    assert_finite,
    assert_refused,
    assert_same,
    counts,
    fit,
    tolerant,
    with_values,
)
from scipy.special import xlogy
from support import dense, quiet

import scfactor as sf

SOLVERS, STARTS = ["auto", "airwls", "newton", "sgd"], ["glm_svd", "glm_svd_pearson", "ols_svd", "random"]
FAMILIES = ["nb", "poisson", "quasipoisson", "gaussian", "gamma", "inverse_gaussian", "binomial", "quasibinomial"]
TINY = np.array([[3.0, 9, 4, 7], [8, 2, 6, 1], [5, 6, 2, 9], [1, 4, 8, 3]])


def explained(adata):
    """The share of the planted scores that the linear scores account for."""
    found, truth = np.c_[np.ones(adata.n_obs), sf.get.scores(adata)], adata.obsm["true"]
    return 1 - np.var(truth - found @ np.linalg.lstsq(found, truth)[0]) / np.var(truth)


def deviances(adata, family):
    """Of each entry, in float64."""
    y, mean = dense(adata.X).astype(np.float32).astype(float), means(adata)
    if family == "poisson":
        return 2 * (xlogy(y, y / mean) - y + mean)
    size = 1 / adata.var["gmf_dispersion"].to_numpy()
    return 2 * (xlogy(y, y / mean) - (y + size) * np.log1p((y - mean) / (mean + size)))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", [(2, 1), (2, 2), (4, 1), (2, 4), (4, 4)], ids=str)
def test_without_a_penalty_a_rank_as_large_as_the_data_reproduces_it(family, shape):
    values = TINY[: shape[0], : shape[1]] / (10 if "binomial" in family else 1)
    adata = ad.AnnData(values)
    with quiet("max_iter", "did not converge"):
        fit("gmf", adata, min(shape), family=family, penalty=0, max_iter=60)
    assert_finite(adata)
    assert adata.obsm["X_gmf"].shape == (shape[0], min(shape))
    assert adata.uns["gmf"]["effective_rank"] == min(shape) - 1
    np.testing.assert_allclose(means(adata), values, rtol=0.02)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("init", STARTS)
def test_every_solver_and_start_on_awkward_settings(solver, init):
    for adata, keywords in (
        (ad.AnnData(TINY[:2, :2].copy()), {"max_iter": 1}),
        (with_values(counts(), np.s_[3, 4], 1e9), {"penalty": 0, "tol": 0, "max_iter": 12}),
    ):
        with tolerant(), quiet("did not converge"):
            fit("gmf", adata, solver=solver, init=init, **keywords)
        assert_finite(adata)
        assert adata.uns["gmf"]["n_iter"] <= keywords["max_iter"]
        assert 0 < adata.uns["gmf"]["deviance_explained"] <= 1


@pytest.mark.parametrize("rank", [2, 50])
@pytest.mark.parametrize(("level", "least"), [(-3, 0.6), (12, 0.99)], ids=["sparse", "deep"])
@pytest.mark.parametrize("family", ["nb", "poisson"])
def test_planted_scores_are_found_at_any_depth_and_beside_an_outlier(family, level, least, rank):
    adata = planted(300, 100, 2, level=level, spread=1.2)
    if rank > 2:
        with_values(adata, np.s_[5, 7], 1e9)
    with quiet("get zero"):
        fit("gmf", adata, rank, family=family)
    assert_finite(adata)
    assert explained(adata[np.arange(300) != 5]) > least


@pytest.mark.parametrize("family", ["nb", "poisson"])
def test_the_deviance_of_deep_counts_keeps_its_digits(family):
    adata = fit("gmf", planted(200, 40, 2, level=15, spread=0.5), family=family)
    expected = deviances(adata, family)
    assert adata.uns["gmf"]["deviance"] == pytest.approx(expected.sum(), rel=0.01)
    np.testing.assert_allclose(adata.obs["gmf_deviance"], expected.sum(axis=1), rtol=0.03)
    np.testing.assert_allclose(np.abs(sf.get.residuals(adata)), np.sqrt(np.abs(expected)), atol=0.05)


@pytest.mark.parametrize("family", ["nb", "gaussian"])
@pytest.mark.parametrize("cell_intercept", [True, False])
def test_cells_and_genes_with_no_value_at_all(family, cell_intercept):
    adata = with_values(with_values(counts(), np.s_[:, 0], np.nan), np.s_[:2], np.nan)
    rest = fit("gmf", adata[2:, 1:].copy(), family=family, cell_intercept=cell_intercept)
    with pytest.warns(UserWarning, match="^1 empty or constant genes.*; 2 cells with no counts"):
        fit("gmf", adata, family=family, cell_intercept=cell_intercept)
    assert_finite(adata)
    assert not adata.obsm["X_gmf"][:2].any()
    assert not adata.varm["gmf"][0].any()
    np.testing.assert_allclose(means(adata)[2:, 1:], means(rest), rtol=0.05, atol=0.1)
    # They are imputed as typical cells, not as empty ones.
    np.testing.assert_allclose(means(adata)[:2].sum(axis=1), np.median(rest.X.toarray().sum(axis=1)), rtol=0.3)


@pytest.mark.parametrize("where", ["obs", "layers"])
def test_what_has_zero_weight_leaves_no_trace(where):
    shown = np.random.default_rng(0).random((N_CELLS, N_GENES)) > 0.2
    shown[:4], shown[:, 0] = False, False
    if where == "obs":
        shown[4:] = True

    def result(hidden_value):
        adata = with_values(counts(), ~shown, hidden_value)
        getattr(adata, where)["trust"] = 1.0 * (shown[:, 0] if where == "obs" else shown)
        with tolerant():
            fit("gmf", adata, weights="trust", batch_key="batch")
            query = sf.tl.project(adata, adata, copy=True)
        assert not adata.obsm["X_gmf"][:4].any()
        return {"var": adata.var, "uns": adata.uns, "obsm": dict(adata.obsm), "query": dict(query.obsm)}

    assert_same(result(1e9), result(0))
    assert_same(result(np.nan), result(0))


def test_no_entry_counts():
    message = "nothing to fit: every entry of X is NaN or has zero weight"
    assert_refused(sf.tl.gmf, with_values(counts(), np.s_[:], np.nan), ValueError, message)
    assert_refused(sf.tl.gmf, counts(), ValueError, message, weights=np.zeros(N_CELLS))


@pytest.mark.parametrize("link", ["log", "sqrt"])
def test_a_batch_of_only_empty_cells(link):
    adata = with_values(planted(N_CELLS, N_GENES, 2, level=5, spread=0.2), np.s_[:5], 0)
    adata.obs["batch"] = ["void"] * 5 + ["full"] * (N_CELLS - 5)
    with pytest.warns(UserWarning, match=r"^5 cells with no counts in the chosen genes get zero scores\.$"):
        fit("gmf", adata, batch_key="batch", link=link)
    assert_finite(adata)
    assert means(adata)[:5].max() < 1e-3
    assert explained(adata[5:]) > 0.8


@pytest.mark.parametrize("parametrization", ["auto", "B2", "B3"])
def test_a_batch_for_every_cell_leaves_no_component(parametrization):
    adata = ad.AnnData(TINY.copy())
    adata.obs["batch"] = list("abcd")
    with quiet("max_iter"):
        fit("gmf", adata, batch_key="batch", parametrization=parametrization, family="poisson", penalty=0)
    assert adata.uns["gmf"]["effective_rank"] == 0
    np.testing.assert_allclose(means(adata), TINY, rtol=0.01)
    assert_refused(sf.tl.select_rank, adata, ValueError, "no rank to choose", batch_key="batch", criterion="bic")


@pytest.mark.parametrize("criterion", ["eigengap", "cv", "aic", "bic"])
def test_every_criterion_finds_nothing_in_noise_and_two_factors_in_deep_counts(criterion):
    noise = ad.AnnData(np.random.default_rng(0).poisson(3, (200, 60)))
    assert sf.tl.select_rank(noise, criterion=criterion, ranks=range(4)) == 0
    assert sf.tl.select_rank(planted(200, 60, 2, level=13, spread=0.5), criterion=criterion, ranks=range(5)) == 2


@pytest.mark.parametrize("criterion", ["eigengap", "cv", "aic", "bic"])
def test_criteria_on_tiny_data(criterion):
    adata = ad.AnnData(TINY[:3, :2].copy())
    if criterion == "eigengap":
        assert_refused(sf.tl.select_rank, adata, ValueError, "needs more than 5 cells and genes")
        assert_refused(sf.tl.select_rank, counts(), ValueError, "only 24 dimensions", ranks=[N_GENES])
    else:
        assert sf.tl.select_rank(adata, criterion=criterion) == 1
        assert_finite(adata)
