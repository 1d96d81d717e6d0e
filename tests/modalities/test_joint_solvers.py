"""Every way to fit, on several modalities, some of which a cell may lack."""

import anndata as ad
import numpy as np
import pytest

import scfactor as sf

KINDS = np.repeat(["counts", "levels", "proteins"], [80, 20, 6])
JOINT = {
    "modality_key": "kind",
    "batch_key": "batch",
    "family": {"counts": "poisson", "levels": "gaussian", "proteins": "nb"},
    "modality_weights": {"counts": 1, "levels": 0.5, "proteins": 4},
}
FIXED = JOINT | {"penalty": 5, "dispersion": {"levels": 0.25, "proteins": 0.1}, "parametrization": "B1"}


@pytest.fixture(scope="module")
def three_factors():
    rng, batch = np.random.default_rng(0), np.arange(400) % 2
    eta = rng.normal(size=(400, 3)) @ rng.normal(0, 0.4, (3, len(KINDS))) + rng.normal(0, 0.2, (2, len(KINDS)))[batch]
    counts, levels, proteins = np.split(eta, [80, 100], axis=1)
    proteins = rng.poisson(np.exp(4 + proteins) * rng.gamma(10, 0.1, proteins.shape))
    values = np.hstack([rng.poisson(np.exp(1 + counts)), rng.normal(levels, 0.5), proteins], dtype=np.float32)
    values[:90, KINDS == "proteins"] = np.nan
    adata = ad.AnnData(values)
    adata.obs["batch"], adata.var["kind"] = batch, KINDS
    return adata


def objective(adata, **options):
    info = sf.tl.gmf(adata, 3, copy=True, **options).uns["gmf"]
    assert info["converged"]
    return info["objective"][-1]


@pytest.fixture(scope="module")
def best(three_factors):
    return objective(three_factors, **FIXED)


@pytest.mark.parametrize(("solver", "share"), [("airwls", 1e-3), ("newton", 2e-3), ("sgd", 5e-3)])
def test_every_solver_reaches_the_defaults_objective(solver, share, three_factors, best):
    assert objective(three_factors, solver=solver, **FIXED) == pytest.approx(best, rel=share)


@pytest.mark.parametrize("init", ["glm_svd_pearson", "ols_svd", "random"])
def test_every_start_reaches_it(init, three_factors, best):
    assert objective(three_factors, init=init, **FIXED) == pytest.approx(best, rel=1e-3)


def test_a_warm_start_takes_the_dispersion_that_is_given(three_factors):
    earlier = sf.tl.gmf(three_factors, 3, copy=True, **JOINT)
    sf.tl.gmf(earlier, 3, init="warm", dispersion={"proteins": 0.7}, **JOINT)
    np.testing.assert_allclose(earlier.var["gmf_dispersion"][KINDS == "proteins"], 0.7, rtol=1e-6)


@pytest.mark.parametrize("proteins", ["nb", "zinb"])
def test_sgd_estimates_each_modalitys_dispersion(proteins, three_factors):
    options = JOINT | {"family": JOINT["family"] | {"proteins": proteins}}
    found, wanted = (
        sf.tl.gmf(three_factors, 3, solver=solver, copy=True, **options)
        .var.groupby("kind", observed=True)["gmf_dispersion"]
        .median()
        for solver in ("sgd", "auto")
    )
    np.testing.assert_allclose(found, wanted, rtol=0.15)
    assert found["levels"] == pytest.approx(0.25, rel=0.15)


@pytest.mark.parametrize("criterion", ["eigengap", "cv", "aic", "bic"])
def test_every_criterion_finds_the_rank(criterion, three_factors):
    assert sf.tl.select_rank(three_factors, criterion=criterion, ranks=range(1, 7), **JOINT) == 3


def test_cross_validation_prefers_a_penalty_to_the_extremes(three_factors):
    info = sf.tl.gmf(three_factors, 8, penalty="cv", copy=True, **JOINT).uns["gmf"]
    assert 0.25 < info["penalty_selection"].query("chosen")["factor"].item() < 3
