from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import linalg, stats
from support import quiet, shared_data

import scfactor as sf
from scfactor._models.spca.priors import PRIORS


def paper_setting(seed, variances, sizes):
    truth = linalg.block_diag(*(np.full((size, 1), size**-0.5) for size in sizes))
    truth = np.pad(truth, ((0, 500 - len(truth)), (0, 0)))
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(50, len(sizes))) * np.sqrt(variances)) @ truth.T + rng.normal(size=(50, 500))
    return ad.AnnData(values), truth


def test_setting_2_agrees_with_r():
    reference = pd.read_csv(Path(__file__).with_name("ebcd_setting2.csv"))
    found = []
    for seed in reference["seed"]:
        adata, truth = paper_setting(seed, [9, 7, 4], [10, 40, 100])
        sf.tl.ebcd(adata, 3, zero_center=False, n_jobs=1)
        distance = np.sqrt(6 - 2 * np.cos(linalg.subspace_angles(adata.varm["ebcd"], truth)).sum())
        found.append((distance, adata.uns["ebcd"]["elbo"], adata.uns["ebcd"]["tau"]))
    distance, elbo, tau = np.mean(found, axis=0)
    assert distance <= 1.54
    assert elbo == pytest.approx(reference["elbo"].mean(), abs=1)
    assert tau == pytest.approx(reference["tau"].mean(), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_setting_1_recovers_the_rank_and_both_supports(seed):
    adata, truth = paper_setting(seed, [399, 299], [10, 10])
    sf.tl.ebcd(adata, 10, zero_center=False)
    supports = {tuple(np.sort(np.argsort(-column)[:10])) for column in adata.varm["ebcd"].T}
    assert supports == {tuple(np.flatnonzero(column)) for column in truth.T}
    assert adata.uns["ebcd"]["effective_rank"] == 2
    # The true scores correlate by chance and the fitted ones cannot, so a little leaks between the two supports.
    assert np.abs(adata.varm["ebcd"].T @ truth).max(axis=1).min() > 0.95
    assert adata.varm["ebcd_lfsr"][20:].min() > 0.01


@pytest.mark.parametrize("noise", ["constant", "per_gene"])
@pytest.mark.parametrize("shape", [(50, 500), (300, 100), (3000, 40)])
def test_pure_noise_has_no_components(shape, noise):
    adata = ad.AnnData(np.random.default_rng(1).normal(size=shape))
    sf.tl.ebcd(adata, 10, noise=noise)
    info = adata.uns["ebcd"]
    assert (info["effective_rank"], info["converged"]) == (0, True)
    np.testing.assert_array_equal(adata.obsm["X_ebcd"], np.zeros((shape[0], 1)))
    np.testing.assert_array_equal(adata.varm["ebcd_lfsr"], 1)
    centred = adata.X - adata.X.mean(axis=0)
    spread = centred.std(axis=0 if noise == "per_gene" else None)
    assert info["elbo"] == pytest.approx(stats.norm(0, spread).logpdf(centred).sum())


@pytest.mark.parametrize("noise", ["constant", "per_gene"])
def test_elbo_is_equation_34(cells, residuals, noise):
    """Under the normal prior every term has a closed form in what is stored."""
    sf.tl.ebcd(cells, 3, prior="normal", noise=noise)
    info, loadings, sd = cells.uns["ebcd"], cells.varm["ebcd"], cells.varm["ebcd_sd"]
    tau = cells.var["ebcd_tau"].to_numpy() if noise == "per_gene" else np.full(cells.n_vars, info["tau"])
    scores, scale = cells.obsm["X_ebcd"].astype(float), info["priors"]["scale"]
    squares = np.sum((residuals(cells) - scores @ loadings.T) ** 2, axis=0) + sd**2 @ np.sum(scores**2, axis=0)
    divergence = np.sum(np.log(scale / sd) + (sd**2 + loadings**2) / (2 * scale**2) - 0.5)
    expected = np.sum(cells.n_obs / 2 * np.log(tau / (2 * np.pi)) - tau / 2 * squares) - divergence
    assert info["elbo"] == pytest.approx(expected, abs=0.01)
    np.testing.assert_allclose(1 / tau, (squares if noise == "per_gene" else squares.mean()) / cells.n_obs, rtol=1e-3)


def elbo_written_out(adata, values, prior):
    """Equation 34 at the best posterior: each slope's marginal density under its prior, from SciPy's functions."""
    info, scores, n = adata.uns["ebcd"], adata.obsm["X_ebcd"].astype(float), adata.n_obs
    sizes = np.sqrt(np.mean(scores**2, axis=0))
    slopes = values.T @ (scores / sizes) / n
    tau = adata.var["ebcd_tau"].to_numpy() if "ebcd_tau" in adata.var else np.full(adata.n_vars, info["tau"])
    error, weight, scale = (n * tau[:, None]) ** -0.5, info["priors"]["weight"], info["priors"]["scale"] * sizes
    if prior.endswith("normal"):
        slab = stats.norm.logpdf(slopes, 0, np.hypot(error, scale))
    else:
        up, down = (stats.exponnorm.logpdf(sign * slopes, scale / error, 0, error) for sign in (1, -1))
        slab = up if prior.endswith("exponential") else np.logaddexp(up, down) - np.log(2)
    with np.errstate(divide="ignore"):
        marginal = np.logaddexp(np.log(weight) + slab, np.log1p(-weight) + stats.norm.logpdf(slopes, 0, error))
    outside = np.sum(values**2, axis=0) - n * np.sum(slopes**2, axis=1)
    return np.sum(n / 2 * np.log(tau / (2 * np.pi)) - tau / 2 * outside) + np.sum(
        marginal + np.log(2 * np.pi * error**2) / 2
    )


@pytest.mark.parametrize("noise", ["constant", "per_gene"])
@pytest.mark.parametrize("prior", PRIORS)
def test_the_elbo_written_out_never_falls(cells, residuals, prior, noise):
    found = []
    for max_iter in (1, 2, 4, 100):
        with quiet("max_iter"):
            sf.tl.ebcd(cells, 6, prior=prior, noise=noise, tol=1e-9, max_iter=max_iter)
        found.append(elbo_written_out(cells, residuals(cells), prior))
        assert cells.uns["ebcd"]["elbo"] == cells.uns["ebcd"]["objective"][-1] == pytest.approx(found[-1], abs=0.5)
    assert np.all(np.diff(found) > -0.01)
    assert (cells.varm["ebcd"].min() >= 0) == (prior == "point_exponential")


def test_noise_per_gene_is_recovered():
    rng = np.random.default_rng(0)
    spread = np.exp(rng.uniform(-1, 1.5, 80))
    truth = np.kron(np.eye(2), np.ones(40)) * (np.arange(80) % 40 < 20)
    adata = ad.AnnData(rng.normal(size=(2000, 2)) @ truth + rng.normal(size=(2000, 80)) * spread)
    sf.tl.ebcd(adata, 8, noise="per_gene")
    assert adata.uns["ebcd"]["effective_rank"] == 2
    np.testing.assert_allclose(adata.var["ebcd_tau"] ** -0.5, spread, rtol=0.15)


def test_a_repeated_gene_keeps_a_finite_precision(cells):
    cells = ad.AnnData(cells.X[:, [*range(60), 50]])
    sf.tl.ebcd(cells, 6, noise="per_gene")
    assert 20 < cells.var["ebcd_tau"].iloc[50] * cells.X[:, 50].toarray().var() <= 200


def test_reaches_the_elbo_of_r_on_real_data():
    adata = shared_data("timing/pbmc_facs_1000")
    sf.tl.ebcd(adata, 10, layer="lognorm", noise="constant")
    assert adata.uns["ebcd"]["elbo"] >= 1_264_900


@pytest.mark.parametrize("method", ["ebcd", "sparse_pca"])
def test_top_genes_are_markers(method):
    adata = shared_data("labelled/pbmc_facs")
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    with quiet("empty or constant"):
        getattr(sf.tl, method)(adata, 10, progress=False)
    tops = [set(adata.var["symbol"].to_numpy()[np.argsort(-np.abs(column))[:15]]) for column in adata.varm[method].T]
    for markers in (
        {"CD79A", "CD79B", "MS4A1", "CD74", "HLA-DRA"},
        {"GNLY", "NKG7", "GZMB", "GZMA"},
        {"S100A8", "S100A9", "LYZ", "CST3"},
        {"SPINK2", "PRSS57", "CYTL1", "SOX4", "EGFL7", "AIF1"},
    ):
        assert max(len(markers & top) for top in tops) >= 2, markers


@pytest.fixture(scope="module")
def real_and_shuffled():
    """Logged counts of real cells, and the same with every gene shuffled on its own."""
    adata = sf.datasets.pbmc68k()
    sc.pp.normalize_total(adata)
    values = np.log1p(adata.X.toarray())
    return values, np.random.default_rng(0).permuted(values, axis=0)


def test_shuffled_real_genes_have_no_components(real_and_shuffled):
    adata = ad.AnnData(real_and_shuffled[1])
    sf.tl.ebcd(adata, 10)
    assert (adata.uns["ebcd"]["noise"], adata.uns["ebcd"]["stop_reason"]) == ("per_gene", "noise")
    assert (adata.varm["ebcd_lfsr"] < 0.01).sum() == 0


@pytest.mark.parametrize("n_comps", [3, None])
def test_shuffled_genes_beside_real_ones_are_not_called(real_and_shuffled, n_comps):
    adata = ad.AnnData(np.hstack(real_and_shuffled))
    sf.tl.ebcd(adata, n_comps)
    real, shuffled = np.split((adata.varm["ebcd_lfsr"] < 0.01).any(axis=1), 2)
    assert real.mean() > 0.5
    assert shuffled.mean() <= 0.02
    assert adata.uns["ebcd"]["stop_reason"] == ("n_comps" if n_comps else "noise")


def test_genes_that_were_not_fitted_are_uncertain(cells):
    sf.tl.ebcd(cells, 2, mask_var=np.arange(60) < 40)
    np.testing.assert_array_equal(cells.varm["ebcd_lfsr"][40:], 1)
    cells.varm["ebcd_lfsr"][40:] = 0  # as format 1 has them
    rates = sf.get.loadings(cells, kind="lfsr", genes=slice(None))
    assert rates.iloc[:12].min(axis=1).max() < 0.01
    np.testing.assert_array_equal(rates.iloc[40:], 1)
