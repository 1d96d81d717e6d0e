import anndata as ad
import numpy as np
import pytest
from gmf_support import means, planted, poisson_deviance
from scipy.linalg import subspace_angles
from sklearn.decomposition import PCA
from support import dense, quiet, shared_data

import scfactor as sf
from scfactor._models.gmf.model.families import FAMILIES
from scfactor._models.gmf.model.likelihood import Likelihood

POISSON = {"family": "poisson", "penalty": 2.0}


def balanced(adata):
    """The factors of least penalty, from a B1 fit."""
    scores, loadings = adata.obsm["X_gmf"].astype(float), adata.varm["gmf"]
    root = np.sqrt(np.linalg.norm(scores, axis=0))
    return scores / root, loadings * root


def test_the_fit_is_a_stationary_point_of_the_objective():
    adata = planted(n_batches=2)
    sf.tl.gmf(adata, 3, batch_key="batch", parametrization="B1", tol=1e-10, **POISSON)
    (scores, loadings), errors = balanced(adata), dense(adata.X) - means(adata)
    for gradient, factor in ((errors @ loadings, scores), (errors.T @ scores, loadings)):
        assert np.abs(gradient - 2.0 * factor).max() < 0.02
    assert np.abs(errors.sum(axis=1)).max() < 0.01
    assert np.abs(errors[::2].sum(axis=0)).max() < 0.02
    deviance = poisson_deviance(dense(adata.X), means(adata)).sum()
    info = adata.uns["gmf"]
    assert info["objective"][-1] == pytest.approx(deviance / 2 + np.sum(scores**2) + np.sum(loadings**2), rel=1e-5)
    assert info["deviance_explained"] == pytest.approx(
        1 - deviance / poisson_deviance(dense(adata.X), adata.X.mean()).sum(), rel=1e-5
    )


@pytest.mark.parametrize("solver", ["auto", "airwls", "newton", "sgd"])
@pytest.mark.parametrize("init", ["glm_svd", "glm_svd_pearson", "ols_svd", "random"])
def test_every_solver_and_start_recovers_a_planted_model(solver, init):
    adata = planted(500, 100, n_batches=3)
    sf.tl.gmf(adata, 3, batch_key="batch", solver=solver, init=init, parametrization="B1", **POISSON)
    truth = adata.varm["true"] - adata.varm["true"].mean(axis=0)
    assert subspace_angles(adata.varm["gmf"], truth).max() < 0.12
    assert np.std(np.log(means(adata) / adata.layers["mean"])) < 0.15
    trace = adata.uns["gmf"]["objective"]
    assert np.all(np.diff(trace) <= 1e-6 * trace[1:])
    best = sf.tl.gmf(adata, 3, batch_key="batch", tol=1e-8, copy=True, **POISSON).uns["gmf"]["objective"][-1]
    assert trace[-1] < best * 1.005


@pytest.mark.parametrize("solver", ["auto", "newton", "sgd"])
@pytest.mark.parametrize(
    ("family", "link"), [(name, link) for name, item in FAMILIES.items() for link in item.links if not item.inflated]
)
def test_every_family_and_link_recovers_planted_means(family, link, solver):
    rng, likelihood = np.random.default_rng(0), Likelihood.named(family, link)
    proportions = likelihood.family.support == "proportions"
    low, high = likelihood.predictor(np.array([0.2, 0.6] if proportions else [5.0, 15.0]))
    signal = rng.uniform(-1, 1, (300, 2)) @ rng.uniform(-1, 1, (2, 50))
    mean = likelihood.mean((low + high) / 2 + (high - low) * 0.25 * signal)
    dispersion = {"nb": 0.02, "gamma": 0.02, "inverse_gaussian": 0.002, "poisson": 1, "binomial": 1}.get(family, 1.5)
    weights = np.full(300, 40.0 if proportions else 1.0)
    adata = ad.AnnData(likelihood.family.draw(rng, mean, np.array(dispersion), weights[:, None]))
    sf.tl.gmf(adata, 2, family=family, link=link, weights=weights, solver=solver)
    assert np.std(means(adata) - mean) < 0.45 * np.std(adata.X - mean)
    if likelihood.family.dispersion == "scale":
        assert adata.var["gmf_dispersion"].mean() == pytest.approx(dispersion, rel=0.12)


def test_gaussian_without_penalty_spans_the_pca_subspace():
    rng = np.random.default_rng(0)
    adata = ad.AnnData(rng.normal(size=(300, 4)) @ rng.normal(size=(4, 40)) + rng.normal(3, 1, (300, 40)))
    sf.tl.gmf(adata, 4, family="gaussian", penalty=0, cell_intercept=False, parametrization="B1")
    peer = PCA(4).fit(adata.X)
    assert subspace_angles(adata.varm["gmf"], peer.components_.T).max() < 1e-3
    np.testing.assert_allclose(np.abs(adata.obsm["X_gmf"]), np.abs(peer.transform(adata.X)), atol=5e-3)
    np.testing.assert_allclose(
        adata.uns["gmf"]["deviance_ratio"] / adata.uns["gmf"]["deviance_ratio"][0],
        peer.explained_variance_ / peer.explained_variance_[0],
        rtol=1e-3,
    )


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_continuous_fits_do_not_depend_on_the_unit(family, scale):
    values = planted().layers["mean"] * np.random.default_rng(0).gamma(20, 1 / 20, (400, 60))
    plain, scaled = (sf.tl.gmf(ad.AnnData(values * unit), 3, family=family, copy=True) for unit in (1, scale))
    assert np.std(means(scaled) / scale - means(plain)) < 0.01 * np.std(values)


@pytest.mark.parametrize("solver", ["auto", "sgd"])
def test_dispersion_is_recovered(solver):
    alpha = np.geomspace(0.05, 1, 80)
    adata = planted(2000, 80, level=2, alpha=alpha)
    sf.tl.gmf(adata, 3, solver=solver)
    assert np.abs(np.log(adata.var["gmf_dispersion"] / alpha)).mean() < 0.15
    adata = planted(1000, 80, level=2, alpha=0.3)
    sf.tl.gmf(adata, 3, dispersion="common", solver=solver)
    np.testing.assert_allclose(adata.var["gmf_dispersion"], 0.3, rtol=0.08)


def test_missing_entries_are_left_out_and_imputed():
    adata = planted(500, 100)
    hidden = np.random.default_rng(0).random(adata.shape) < 0.3
    adata.layers["seen"] = ~hidden
    weighted = sf.tl.gmf(adata, 3, weights="seen", tol=1e-8, copy=True, **POISSON)
    adata.X = np.where(hidden, np.nan, dense(adata.X))
    sf.tl.gmf(adata, 3, tol=1e-8, **POISSON)
    np.testing.assert_allclose(means(adata), means(weighted), rtol=5e-3)
    assert np.std(np.log(means(adata) / adata.layers["mean"])[hidden]) < 0.2
    np.testing.assert_array_equal(sf.get.residuals(adata).isna(), hidden)


def test_a_warm_start_takes_up_where_a_fit_ended():
    adata = planted(n_batches=2)
    adata.obs["age"] = np.random.default_rng(0).normal(50, 10, adata.n_obs)
    options = {"batch_key": "batch", "covariates": "age", **POISSON}
    sf.tl.gmf(adata, 3, tol=1e-7, **options)
    cold = adata.uns["gmf"]
    sf.tl.gmf(adata, 3, init="warm", tol=1e-7, **options)
    assert adata.uns["gmf"]["n_iter"] <= 2 < cold["n_iter"]
    assert adata.uns["gmf"]["objective"][0] == pytest.approx(cold["objective"][-1], rel=1e-5)
    for rank in (2, 5):
        warm = sf.tl.gmf(adata, rank, init="gmf", key_added="other", copy=True, **options).uns["other"]
        assert warm["objective"][-1] == pytest.approx(
            sf.tl.gmf(adata, rank, copy=True, **options).uns["gmf"]["objective"][-1], rel=5e-3
        )


@pytest.fixture(scope="module")
def large():
    """Enough cells for the sample stages, sorted by batch and by their first score."""
    adata = planted(30_000, 40, n_batches=3, level=0)
    return adata[np.lexsort([adata.obsm["true"][:, 0], adata.obs["batch"]])].copy()


def test_a_sorted_file_fits_as_well_as_a_shuffled_one_and_as_all_cells_throughout(large):
    def final(adata, **options):
        return sf.tl.gmf(adata, 3, batch_key="batch", copy=True, **POISSON, **options).uns["gmf"]["objective"][-1]

    best = final(large, solver="airwls", tol=1e-7)
    assert final(large) < best * 1.0005
    assert final(large[np.random.default_rng(0).permutation(large.n_obs)]) < best * 1.0005
    assert final(large, solver="sgd") < best * 1.003


def test_every_cell_is_converged_for_the_final_loadings(large):
    adata = sf.tl.gmf(large, 3, batch_key="batch", parametrization="B1", family="poisson", penalty=1e-3, copy=True)
    mean, basis = means(adata), np.column_stack([adata.varm["gmf"], np.ones(adata.n_vars)])
    gradient = (dense(adata.X) - mean) @ basis
    hessians = np.einsum("ij,ja,jb->iab", mean, basis, basis, optimize=True)
    assert np.einsum("ia,ia->i", gradient, np.linalg.solve(hessians, gradient[:, :, None])[:, :, 0]).max() < 1e-3


def test_many_small_batches_are_fitted(large):
    adata = large.copy()
    adata.obs["plate"] = np.arange(adata.n_obs) % 100
    with quiet("absent from"):
        quick, full = (
            sf.tl.gmf(adata, 3, batch_key=["batch", "plate"], copy=True, solver=solver, **POISSON)
            for solver in ("auto", "airwls")
        )
    assert quick.uns["gmf"]["objective"][-1] < full.uns["gmf"]["objective"][-1] * 1.002


@pytest.mark.parametrize("solver", ["auto", "sgd"])
def test_the_same_bits_for_any_number_of_threads(large, solver):
    one, three = (sf.tl.gmf(large, 3, batch_key="batch", solver=solver, n_jobs=n_jobs, copy=True) for n_jobs in (1, 3))
    np.testing.assert_array_equal(one.obsm["X_gmf"], three.obsm["X_gmf"])
    np.testing.assert_array_equal(one.varm["gmf"], three.varm["gmf"])


def test_components_die_under_a_large_penalty():
    adata = planted(rank=2)
    sf.tl.gmf(adata, 6, family="poisson", penalty=120, tol=1e-9)
    assert adata.uns["gmf"]["effective_rank"] == 2
    assert not adata.obsm["X_gmf"][:, 2:].any()
    assert not adata.varm["gmf"][:, 2:].any()
    sf.tl.gmf(adata, 6, family="poisson", penalty=1e6)
    assert adata.uns["gmf"]["effective_rank"] == 0
    assert adata.obsm["X_gmf"].shape == (400, 6)


@pytest.mark.parametrize(("solver", "bound"), [("auto", 0.0830), ("newton", 0.0840), ("sgd", 0.0850)])
def test_deviance_on_real_counts(solver, bound):
    adata = shared_data("timing/pbmc_facs_1000")
    sf.tl.gmf(adata, 15, family="poisson", penalty=1, solver=solver)
    y = dense(adata.X)
    assert poisson_deviance(y, means(adata)).sum() / poisson_deviance(y, y.mean()).sum() <= bound
