"""`mask_obs`, `out` and `cmap`, and genes that a fit did not choose."""

import anndata as ad
import numpy as np
import pytest
from gmf_support import planted, poisson_deviance
from support import dense, round_trip, write

import scfactor as sf

FITS = {"gmf": sf.tl.gmf, "sparse_pca": sf.tl.sparse_pca, "ebcd": sf.tl.ebcd, "nmf": sf.tl.nmf_regularized}


def cells_for(method):
    adata = planted(300, 40, n_batches=3)
    adata.X = adata.X if method == "gmf" else adata.X.log1p()
    adata.obs["control"] = (adata.obs["batch"] != "b2") & (np.arange(300) % 5 > 0)
    return adata


@pytest.mark.parametrize("method", FITS)
def test_mask_obs_fits_some_cells_and_projects_the_rest(method, tmp_path):
    adata = cells_for(method)
    marked = adata.obs["control"].to_numpy()
    fitted, rest = adata[marked].copy(), adata[~marked].copy()
    FITS[method](fitted, 3, batch_key="batch")
    sf.tl.project(rest, fitted)
    backed = ad.read_h5ad(write(adata.copy(), tmp_path / "cells.h5ad"), backed="r")
    for own, mask in ((adata, "control"), (backed, marked)):
        FITS[method](own, 3, batch_key="batch", mask_obs=mask)
        np.testing.assert_array_equal(own.varm[method], fitted.varm[method])
        np.testing.assert_array_equal(own.obsm[f"X_{method}"][marked], fitted.obsm[f"X_{method}"])
        np.testing.assert_allclose(own.obsm[f"X_{method}"][~marked], rest.obsm[f"X_{method}"], atol=1e-5)
        np.testing.assert_array_equal(own.obs[f"{method}_in_fit"], marked)
    backed.file.close()


@pytest.mark.parametrize("n_comps", [0, 3])
def test_the_scored_cells_have_fitted_means_too(n_comps, tmp_path):
    adata = cells_for("gmf")
    sf.tl.gmf(adata, n_comps, family="poisson", batch_key="batch", mask_obs="control")
    adata = round_trip(adata, tmp_path / "fit.zarr")
    deviances = poisson_deviance(dense(adata.X), sf.get.fitted(adata).to_numpy()).sum(axis=1)
    np.testing.assert_allclose(adata.obs["gmf_deviance"], deviances, rtol=1e-3)
    totals = sf.get.fitted(adata, without="depth").sum(axis=1)
    np.testing.assert_allclose(totals, totals.iloc[0], rtol=1e-4)


@pytest.mark.parametrize("mask", ["batch", np.zeros(300, bool), np.ones(3, bool), np.arange(300)])
def test_a_bad_mask_obs(mask):
    with pytest.raises(ValueError, match="mask_obs"):
        sf.tl.gmf(cells_for("gmf"), 3, mask_obs=mask)


@pytest.mark.parametrize("method", FITS)
def test_out(method):
    adata, fit = cells_for(method), FITS[method]
    returned = fit(adata, 3, out=True)
    assert not adata.uns
    places = ["obsm.mine", {"embedding": "obsm.mine", "loadings": "varm.also"}]
    if hasattr(ad, "acc"):
        places.insert(0, ad.acc.A.obsm["mine"])
    for out in places:
        fit(adata, 3, out=out)
        np.testing.assert_array_equal(adata.obsm["mine"], returned.embedding)
        np.testing.assert_array_equal(sf.get.loadings(adata, "mine"), returned.loadings)
    np.testing.assert_array_equal(adata.varm["also"], returned.loadings)
    with pytest.raises(ValueError, match="entry of obsm"):
        fit(adata, 3, out="layers.mine")
    with pytest.raises(TypeError, match="give only one"):
        fit(adata, 3, out="obsm.a", key_added="b")


@pytest.mark.parametrize("keywords", [{}, {"batch_key": "batch"}, {"family": "poisson", "penalty": 1}], ids=str)
def test_genes_that_were_not_chosen_are_fitted_on_demand(keywords):
    adata = planted(500, 100, n_batches=2)
    expected = sf.tl.gmf(adata, 3, copy=True, **keywords)
    sf.tl.gmf(adata, 3, mask_var=np.arange(100) >= 2, **keywords)
    before = adata.varm["gmf"].copy()
    for without in ((), "all"):
        found, wanted = (sf.get.fitted(own, genes=["g1", "g7", "g0"], without=without) for own in (adata, expected))
        assert np.median(np.abs(np.log(found / wanted)), axis=0).max() < 0.06
    found, wanted = (sf.get.residuals(own, genes="g0", kind="pearson")["g0"].std() for own in (adata, expected))
    assert found == pytest.approx(wanted, rel=0.15)
    np.testing.assert_array_equal(adata.varm["gmf"], before)


def test_plots_take_a_colour_map_and_the_functions_name():
    adata = cells_for("nmf")
    sf.tl.nmf_regularized(adata, 3)
    shown = {"key": "nmf_regularized", "cmap": "magma", "show": False}
    for ax in (
        sf.pl.loadings(adata, **shown),
        sf.pl.covariates(adata, "batch", **shown),
        sf.pl.scores_by_group(adata, "batch", **shown),
    ):
        assert ax.images[0].cmap.name == "magma"
    assert sf.pl.scores(adata, basis="true", components=1, **shown).collections[0].cmap.name == "magma"
