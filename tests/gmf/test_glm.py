"""Without factors, each gene's fit is a GLM."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import quiet

import scfactor as sf
from scfactor._models.gmf.model.families import FAMILIES
from scfactor._models.gmf.model.likelihood import Likelihood

LINKS = sm.families.links
PEER_LINKS = {
    "identity": LINKS.Identity, "log": LINKS.Log, "sqrt": LINKS.Sqrt, "inverse": LINKS.InversePower,
    "inverse_squared": LINKS.InverseSquared, "logit": LINKS.Logit, "probit": LINKS.Probit, "cloglog": LINKS.CLogLog,
    "cauchit": LINKS.Cauchy,
}  # fmt: skip
PEERS = {
    "gaussian": sm.families.Gaussian, "poisson": sm.families.Poisson, "binomial": sm.families.Binomial,
    "gamma": sm.families.Gamma, "inverse_gaussian": sm.families.InverseGaussian,
    "nb": lambda link, **options: sm.families.NegativeBinomial(link, alpha=0.3, **options),
}  # fmt: skip


def regression_data(family, link, n_cells=400, n_genes=4):
    rng, likelihood = np.random.default_rng(0), Likelihood.named(family, link)
    proportions = likelihood.family.support == "proportions"
    obs = pd.DataFrame(
        {
            "age": rng.normal(50, 10, n_cells),
            "sex": pd.Categorical(rng.choice(["f", "m"], n_cells)),
            "batch": pd.Categorical(rng.choice(["a", "b", "c"], n_cells)),
            "weight": rng.integers(5, 20, n_cells) if proportions else rng.uniform(0.5, 2, n_cells),
        },
        index=np.arange(n_cells).astype(str),
    )
    design = pd.get_dummies(obs[["age", "sex", "batch"]], drop_first=True, dtype=float).to_numpy()
    low, high = likelihood.predictor(np.array([0.25, 0.4] if proportions else [4.0, 6.0]))
    obs["offset"] = (high - low) * rng.normal(0, 0.1, n_cells)
    effects = (design - design.mean(axis=0)) / design.std(axis=0) @ rng.normal(0, 0.1, (4, n_genes))
    mean = likelihood.mean(low + (high - low) * effects + obs[["offset"]].to_numpy())
    dispersion = {"nb": 0.3, "gamma": 0.2, "inverse_gaussian": 0.03, "poisson": 1, "binomial": 1}.get(family, 2.0)
    y = likelihood.family.draw(rng, mean, np.array(dispersion), obs[["weight"]].to_numpy())
    return ad.AnnData(y.astype(np.float32), obs=obs), sm.add_constant(design)


def peer_fit(adata, design, gene, family, link, **options):
    y = adata.X[:, gene].astype(float)
    seen = ~np.isnan(y)
    with quiet("link function does not respect"):
        peer = PEERS[family.removeprefix("quasi")](PEER_LINKS[link](), check_link=False)
        extra = {name: adata.obs[column].to_numpy()[seen] for name, column in options.items()}
        return sm.GLM(y[seen], design[seen], peer, **extra).fit(tol=1e-12)


def fit(adata, family, link, **options):
    options |= {"dispersion": 0.3} if family == "nb" else {}
    sf.tl.gmf(adata, 0, family=family, link=link, cell_intercept=False, **options)


@pytest.mark.parametrize(
    ("family", "link"), [(name, link) for name, item in FAMILIES.items() for link in item.links if not item.inflated]
)
def test_coefficients_and_residuals_match_statsmodels(family, link):
    adata, design = regression_data(family, link)
    adata.X[::7, 1] = np.nan
    fit(adata, family, link, covariates=["age", "sex"], batch_key="batch", offset="offset", weights="weight")
    table = sf.get.coefficients(adata)
    assert table.columns.tolist() == ["intercept", "age", "sex[m]", "batch[a]", "batch[b]", "batch[c]"]
    for gene, (intercept, age, sex, a, b, c) in enumerate(table.to_numpy()):
        peer = peer_fit(adata, design, gene, family, link, offset="offset", var_weights="weight")
        assert np.abs(([intercept + a, age, sex, b - a, c - a] - peer.params) / peer.bse).max() < 5e-3
        for kind in ("deviance", "pearson"):
            found = sf.get.residuals(adata, kind=kind, genes=gene).iloc[:, 0].dropna()
            np.testing.assert_allclose(found, getattr(peer, f"resid_{kind}"), atol=5e-3)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "inverse_gaussian", "quasipoisson", "quasibinomial"])
def test_the_common_scale_is_pearsons(family):
    link = FAMILIES[family].links[0]
    adata, design = regression_data(family, link)
    fit(adata, family, link, covariates=["age", "sex", "batch"], weights="weight")
    peers = [peer_fit(adata, design, gene, family, link, var_weights="weight") for gene in range(4)]
    expected = sum(peer.pearson_chi2 for peer in peers) / sum(peer.df_resid for peer in peers)
    np.testing.assert_allclose(adata.var["gmf_dispersion"], expected, rtol=1e-3)


def test_layers_of_offsets_and_weights_and_no_intercept():
    adata, design = regression_data("poisson", "log")
    rng = np.random.default_rng(1)
    adata.layers["exposure"], adata.layers["trust"] = rng.normal(1, 0.2, adata.shape), rng.integers(0, 3, adata.shape)
    adata.layers["trust"][:, 0] += 1
    fit(adata, "poisson", "log", covariates="age", offset="exposure", weights="trust", gene_intercept=False)
    for gene in range(4):
        extra = {"offset": adata.layers["exposure"][:, gene], "freq_weights": adata.layers["trust"][:, gene]}
        peer = sm.GLM(adata.X[:, gene], design[:, 1], sm.families.Poisson(), **extra).fit()
        assert sf.get.coefficients(adata)["age"].iloc[gene] == pytest.approx(peer.params[0], rel=1e-4)
        np.testing.assert_allclose(sf.get.fitted(adata).iloc[:, gene], peer.fittedvalues, rtol=1e-4)


def test_cell_coefficients_are_the_transposed_regression():
    adata, design = regression_data("poisson", "log")
    turned = adata.T.copy()
    sf.tl.gmf(
        turned,
        0,
        family="poisson",
        var_covariates=["age", "sex"],
        gene_intercept=False,
        mask_var=turned.X.std(axis=0) > 0,
    )
    keep, table = turned.var["gmf_mask"].to_numpy(), sf.get.coefficients(turned, axis="obs")
    assert table.columns.tolist() == ["intercept", "age", "sex[m]"]
    for cell in range(4):
        peer = sm.GLM(turned.X[cell, keep], design[keep, :3], sm.families.Poisson()).fit()
        np.testing.assert_allclose(table.iloc[cell], peer.params, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("gamma", 0, "positive"),
        ("inverse_gaussian", -1, "positive"),
        ("binomial", 2, "trials"),
        ("quasipoisson", -1, "negative"),
    ],
)
def test_data_outside_the_support_is_an_error(family, value, message):
    adata, _ = regression_data(family, FAMILIES[family].links[0])
    adata.X[3, 2] = value
    with pytest.raises(ValueError, match=message):
        sf.tl.gmf(adata, 1, family=family)
