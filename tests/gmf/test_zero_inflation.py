import anndata as ad
import numpy as np
import pandas as pd
import pytest
from gmf_support import planted
from scipy import stats
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP
from support import dense, quiet, round_trip

import scfactor as sf
from scfactor._models.gmf.model.likelihood import Likelihood


def test_terms_match_scipy_and_finite_differences():
    likelihood, y, eta = Likelihood.named("zinb"), np.array([0.0, 0, 0, 1, 7]), np.array([-2.0, 0.5, 3, 0.5, 1])

    def loss(eta):
        return -np.log(0.3 * (y == 0) + 0.7 * stats.nbinom.pmf(y, 2, 2 / (2 + np.exp(eta))))

    found = likelihood.terms(eta, y, np.full(5, 0.5), 0.3)
    np.testing.assert_allclose(found[0], loss(eta) - loss(np.log(y + 1e-12)), atol=1e-4)
    np.testing.assert_allclose(found[1], (loss(eta - 1e-5) - loss(eta + 1e-5)) / 2e-5, atol=1e-4)


def test_rank_0_matches_statsmodels():
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 1500)
    alpha, pi = np.array([0.2, 0.5, 1.0]), np.array([0.4, 0.1, 0.25])
    mean = np.exp(np.outer(x, [0.5, -1, 0.2]) + np.array([2.0, 1.5, 3.0]))
    counts = rng.poisson(mean * rng.gamma(1 / alpha, alpha, mean.shape)) * (rng.random(mean.shape) > pi)
    adata = ad.AnnData(counts.astype(np.float32), obs=pd.DataFrame({"x": x}).rename(index=str))
    sf.tl.gmf(adata, 0, family="zinb", covariates="x", cell_intercept=False)
    for gene, y in enumerate(counts.T):
        with quiet(""):
            peer = ZeroInflatedNegativeBinomialP(y, np.c_[np.ones(1500), x]).fit(
                method="bfgs", maxiter=500, gtol=1e-8, disp=0
            )
        own = adata.var.iloc[gene]
        found = [own["gmf_zero_inflation"], *adata.varm["gmf_coefficients"][gene], own["gmf_dispersion"]]
        np.testing.assert_allclose(found, [1 / (1 + np.exp(-peer.params[0])), *peer.params[1:]], atol=2e-3)
        np.testing.assert_allclose(sf.get.fitted(adata).iloc[:, gene], peer.predict(), rtol=5e-3)


def test_dropout_beside_factors_is_recovered(tmp_path):
    adata, pi = planted(600, 80, level=2.5, alpha=0.2), np.linspace(0, 0.5, 80)
    adata.X = dense(adata.X) * (np.random.default_rng(1).random(adata.shape) > pi)
    sf.tl.gmf(adata, 3, family="zinb")
    adata = round_trip(adata, tmp_path / "fit.h5ad")
    assert np.abs(adata.var["gmf_zero_inflation"] - pi).mean() < 0.03
    assert adata.var["gmf_dispersion"].median() == pytest.approx(0.2, rel=0.2)
    assert np.median(sf.get.fitted(adata, without="dropout") / adata.layers["mean"]) == pytest.approx(1, abs=0.05)
    assert (sf.get.sample_counts(adata) == 0).to_numpy().mean() == pytest.approx((adata.X == 0).mean(), abs=0.02)
    assert sf.get.residuals(adata, kind="pearson").to_numpy().std() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(sf.tl.project(adata, adata, copy=True).obsm["X_gmf"], adata.obsm["X_gmf"], atol=0.05)
