"""Results that were saved in format version 1 stay readable."""

import shutil

import anndata as ad
import numpy as np
import pytest
from support import ROOT

import scfactor as sf

FITS = ["gmf", "sparse_pca", "ebcd", "nmf"]


@pytest.fixture(scope="module", params=["h5ad", "zarr"])
def stored(request, tmp_path_factory):
    if request.param == "h5ad":
        return ad.read_h5ad(ROOT / "data/fits_v1.h5ad")
    folder = tmp_path_factory.mktemp("stored") / "fits.zarr"
    shutil.unpack_archive(ROOT / "data/fits_v1.zarr.zip", folder)
    return ad.read_zarr(folder)


def new_cells(stored):
    """The same cells without any result, and with the genes in another order."""
    layers = {"counts": stored.layers["counts"]}
    return ad.AnnData(stored.X, obs=stored.obs[["batch"]], var=stored.var[[]], layers=layers)[:, ::-1].copy()


@pytest.mark.parametrize("key", FITS)
def test_a_projection_finds_the_stored_scores_again(stored, key):
    assert stored.uns[key]["format_version"] == 1
    query, without_matrix = new_cells(stored), ad.AnnData(var=stored.var, varm=dict(stored.varm), uns=stored.uns)
    sf.tl.project(query, stored, key)
    pairs = [(each.obsm[f"X_{key}"], sf.get.scores(each, key).to_numpy()) for each in (query, stored)]
    for found, saved in zip(*pairs, strict=True):
        assert np.linalg.norm(found - saved) < 0.02 * np.linalg.norm(saved)
    again = sf.tl.project(new_cells(stored), without_matrix, key, copy=True)
    np.testing.assert_array_equal(again.obsm[f"X_{key}"], query.obsm[f"X_{key}"])


def test_programs_map_to_the_stored_usages(stored):
    query = new_cells(stored)
    sf.tl.map_programs(query, stored)
    np.testing.assert_allclose(query.obsm["X_programs"], stored.obsm["X_programs"], atol=1e-3)


@pytest.mark.parametrize("key", [*FITS, "programs"])
def test_every_fit_plots(stored, key):
    strongest = sf.get.top_genes(stored, key, n_genes=1)["gene"][0]
    assert sf.pl.top_genes(stored, key, components=1, show=False).get_yticklabels()[0].get_text() == strongest
    assert sf.pl.loadings(stored, key, show=False).get_xticklabels()[0].get_text() == strongest
    assert len(sf.pl.variance_explained(stored, key, show=False).patches) == stored.varm[key].shape[1]
    trace = sf.pl.convergence(stored, key, show=False).lines[0].get_ydata()
    np.testing.assert_array_equal(trace, stored.uns[key]["objective"])
    points = sf.pl.scores(stored, key, components=1, basis="gmf", show=False).collections[0]
    assert len(points.get_offsets()) == stored.n_obs
    assert sf.pl.scores_by_group(stored, "cell_type", key, show=False).images[0].get_array().shape[0] == 3
    assert sf.pl.covariates(stored, "cell_type", key, show=False).images[0].get_array().max() > 0.3


def test_the_count_model_and_its_rank_plot(stored):
    assert f"rank {stored.uns['gmf_rank']['rank']}," in sf.pl.rank_selection(stored, show=False)[0].get_title()
    data, model = sf.pl.mean_variance(stored, show=False)[0].lines[:2]
    assert np.median(data.get_ydata() / model.get_ydata()) == pytest.approx(1, abs=0.2)
    assert np.median(sf.pl.residuals(stored, show=False)[2].lines[0].get_ydata()) == pytest.approx(1, abs=0.2)
