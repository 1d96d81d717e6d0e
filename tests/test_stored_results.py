"""Results that were saved in any format version stay readable."""

import shutil

import anndata as ad
import numpy as np
import pytest
from support import ROOT, quiet

import scfactor as sf

FITS = ["gmf", "sparse_pca", "ebcd", "nmf"]


@pytest.fixture(scope="module", params=[f"v{version}.{kind}" for version in (1, 2, 3) for kind in ("h5ad", "zarr.zip")])
def stored(request, tmp_path_factory):
    path = ROOT / "data" / f"fits_{request.param}"
    if path.suffix == ".h5ad":
        adata = ad.read_h5ad(path)
    else:
        shutil.unpack_archive(path, folder := tmp_path_factory.mktemp("stored") / "fits.zarr")
        adata = ad.read_zarr(folder)
    assert {adata.uns[key]["format_version"] for key in FITS} == {int(request.param[1])}
    return adata


def new_cells(stored):
    """The same cells without any result, and with the genes in another order."""
    layers = {"counts": stored.layers["counts"]}
    return ad.AnnData(stored.X, obs=stored.obs[["batch"]], var=stored.var[[]], layers=layers)[:, ::-1].copy()


@pytest.mark.parametrize("key", FITS)
def test_a_projection_finds_the_stored_scores_again(stored, key):
    query, without_matrix = new_cells(stored), ad.AnnData(var=stored.var, varm=dict(stored.varm), uns=stored.uns)
    sf.tl.project(query, stored, key)
    pairs = [(each.obsm[f"X_{key}"], sf.get.scores(each, key).to_numpy()) for each in (query, stored)]
    for found, saved in zip(*pairs, strict=True):
        assert np.linalg.norm(found - saved) < 0.02 * np.linalg.norm(saved)
    again = sf.tl.project(new_cells(stored), without_matrix, key, copy=True)
    np.testing.assert_array_equal(again.obsm[f"X_{key}"], query.obsm[f"X_{key}"])


def test_programs_map_to_the_stored_usages(stored):
    query = new_cells(stored)
    sf.tl.map_programs(query, stored, key="nmf")
    # Format 1 divided the usages by their sum, whatever the programs' sizes.
    sizes = stored.varm["nmf"].sum(axis=0) if stored.uns["programs"]["format_version"] == 1 else 1
    amounts = stored.obsm["X_programs"] * sizes
    np.testing.assert_allclose(query.obsm["X_programs"], amounts / amounts.sum(axis=1, keepdims=True), atol=1e-3)


@pytest.mark.parametrize("key", [*FITS, "programs"])
def test_every_fit_plots(stored, key):
    strongest = sf.get.top_genes(stored, key, n_genes=1)["gene"][0]
    assert sf.pl.top_genes(stored, key, components=1, show=False).get_yticklabels()[0].get_text() == strongest
    assert sf.pl.loadings(stored, key, show=False).get_xticklabels()[0].get_text() == strongest
    assert len(sf.pl.variance_explained(stored, key, show=False).patches) == stored.varm[key].shape[1]
    trace = np.vstack([line.get_xydata() for line in sf.pl.convergence(stored, key, show=False).lines])
    record = stored.uns[key].get("history", stored.uns[key])["objective"]
    assert len(record) > 0
    np.testing.assert_array_equal(trace[np.argsort(trace[:, 0]), 1], record)
    points = sf.pl.scores(stored, key, components=1, basis="gmf", show=False).collections[0]
    assert len(points.get_offsets()) == stored.n_obs
    assert sf.pl.scores_by_group(stored, "cell_type", key, show=False).images[0].get_array().shape[0] == 3
    assert sf.pl.covariates(stored, "cell_type", key, show=False).images[0].get_array().max() > 0.3


def test_the_count_model_and_its_rank_plot(stored):
    assert f"rank {stored.uns['gmf_rank']['rank']}," in sf.pl.rank_selection(stored, show=False)[0].get_title()
    data, model = sf.pl.mean_variance(stored, show=False)[0].lines[:2]
    assert np.median(data.get_ydata() / model.get_ydata()) == pytest.approx(1, abs=0.2)
    assert np.median(sf.pl.residuals(stored, show=False)[2].lines[0].get_ydata()) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("key", FITS)
def test_labels_are_transferred_to_a_new_batch(stored, key):
    """The types overlap, so that no labelling gets them all."""
    query = new_cells(stored)
    with quiet("gives no novelty"):
        sf.tl.transfer_labels(query, stored, "cell_type", key, batch_key=True)
    assert np.mean(query.obs["cell_type_predicted"].astype(str) == stored.obs["cell_type"].astype(str)) > 0.75


def test_the_batches_plot(stored):
    assert [bar.get_width() for bar in sf.pl.batches(stored, show=False)[1].patches] == pytest.approx([1, 1], abs=0.2)


def test_a_new_fit_writes_every_key_that_a_stored_one_has(stored):
    def keys(value, path=""):
        return (
            {name for key in value for name in keys(value[key], f"{path}/{key}")} if isinstance(value, dict) else {path}
        )

    fresh = ad.AnnData(stored.X, obs=stored.obs[["batch"]], layers={"counts": stored.layers["counts"]})
    sf.tl.gmf(fresh, 3, layer="counts", batch_key="batch")
    for fit in (sf.tl.sparse_pca, sf.tl.ebcd, sf.tl.nmf_regularized):
        fit(fresh, 3, batch_key="batch")
    for key in FITS:
        # The embedding's stages and the batches' clusters are internal, and differ between formats.
        missing = keys(stored.uns[key]) - keys(fresh.uns[key])
        assert not [name for name in missing if "/embedding/" not in name and "/populations" not in name]
        for slot, names in stored.uns[key]["written"].items():
            assert set(names) <= set(fresh.uns[key]["written"][slot])


def test_the_kinds_of_fit_that_format_2_added(stored):
    if "joint" not in stored.uns:
        pytest.skip("format 1 has none")
    query = new_cells(stored)
    query.var["kind"] = stored.var["kind"]
    for key in ("topics", "joint"):
        sf.tl.project(query, stored, key)
        assert np.linalg.norm(query.obsm[key] - stored.obsm[key]) < 0.02 * np.linalg.norm(stored.obsm[key])
    assert len(sf.get.top_genes(stored, "topics", by="zscore", n_genes=2)) == 6
    assert sf.get.fitted(stored, "joint", modality="second").shape == (240, 20)


def test_what_format_3_added(stored):
    if "tissue" not in stored.uns:
        pytest.skip("formats 1 and 2 have none")
    query = new_cells(stored)
    query.obsm["spatial"] = stored.obsm["spatial"]
    sf.tl.project(query, stored, "tissue")
    assert np.linalg.norm(query.obsm["tissue"] - stored.obsm["tissue"]) < 0.02 * np.linalg.norm(stored.obsm["tissue"])
    assert sf.get.usages(stored, "topics").columns[0] == "first"
    assert set(sf.get.comparison(stored)["kind"]) == {"component", "abundance", "gene"}
    assert len(sf.pl.comparison(stored, "first", show=False)) == 3
    small, whole = (
        sf.tl.transfer_labels(new_cells(stored), reference, "cell_type", "gmf", copy=True).obs["cell_type_predicted"]
        for reference in (ad.read_h5ad(ROOT / "data" / "reference_v3.h5ad"), stored)
    )
    assert np.mean(small == whole) > 0.97
