import anndata as ad
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.calls import assert_same, contents
from matplotlib import pyplot
from scipy import sparse, special
from scipy.spatial.distance import pdist
from scipy.stats import zscore
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph
from spatial_support import tissue
from support import as_mudata, quiet, round_trip, write

import scfactor as sf
from scfactor._models.gmf import spatial


def fit(adata, **keywords):
    sf.tl.gmf(adata, 4, **{"spatial_key": "spatial"} | keywords)
    return adata


def agreement(adata, truth="band", name="X_gmf"):
    labels = (adata if truth in adata.obs else adata["rna"]).obs[truth]
    return adjusted_rand_score(labels, KMeans(labels.nunique(), n_init=3, random_state=0).fit_predict(adata.obsm[name]))


@pytest.fixture(scope="module")
def fitted():
    return fit(tissue())


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 100), st.floats(0.01, 30))
def test_smoothing_solves_its_equations(seed, strength):
    rng, sections = np.random.default_rng(seed), np.arange(80) % 2
    graph = spatial.within_sections(spatial.neighbour_graph(rng.random((80, 3)), sections, 1), sections, sections >= 0)
    values, seen = rng.normal(size=(80, 2)), rng.random(80) < 0.8
    expected = np.linalg.solve(
        np.diag(seen) + strength * sparse.csgraph.laplacian(graph.toarray()), values * seen[:, None]
    )
    assert np.linalg.norm(spatial.smooth(graph, values, strength, seen) - expected) < 0.05 * np.linalg.norm(expected)
    assert not graph.toarray()[np.ix_(sections == 0, sections == 1)].any()


def test_the_embedding_has_the_domains_and_the_model_keeps_the_types(fitted):
    plain = fit(tissue(), spatial_key=None)
    assert agreement(fitted) > 0.8 > 0.3 > agreement(plain)
    assert agreement(fitted, "kind", "gmf_own_embedding") > 0.95
    np.testing.assert_array_equal(fitted.obsm["gmf_own_embedding"], plain.obsm["X_gmf"])
    means = np.array([fitted.obsm["X_gmf"][fitted.obs["kind"] == kind].mean(axis=0) for kind in "01"])
    assert means.var(axis=0).sum() < 0.03 * fitted.obsm["X_gmf"].var(axis=0).sum()
    assert "gmf_information" not in plain.obs


def test_morans_i_is_that_of_the_formula(fitted):
    graph, scores = kneighbors_graph(fitted.obsm["spatial"], 6), fit(tissue(), spatial_key=None).obsm["gmf_scores"]
    centred = scores - scores.mean(axis=0)
    expected = np.sum(centred * (graph @ centred), axis=0) / 6 / np.sum(centred**2, axis=0)
    np.testing.assert_allclose(fitted.uns["gmf"]["spatial"]["morans_i"], expected, atol=0.02)
    assert abs(expected[0]) < 0.1 < 0.3 < expected[1]


def test_neighbours_improve_the_prediction_of_other_counts(fitted):
    blocks, obs = np.arange(60) // 10, fitted.obs.filter(["band", "kind"]).astype(int).to_numpy()
    truth = np.exp(0.7 * (blocks == obs[:, :1]) + 1.5 * (blocks == 3 + obs[:, 1:]) - 0.3)
    errors = [
        special.kl_div(truth, sf.get.fitted(own).to_numpy()).sum() for own in (fitted, fit(tissue(), spatial_key=None))
    ]
    assert errors[0] < errors[1]


def test_shuffled_coordinates_get_no_smoothing():
    adata = tissue()
    adata.obsm["spatial"] = np.random.default_rng(1).permutation(adata.obsm["spatial"])
    with pytest.warns(UserWarning, match="no spatial structure"):
        fit(adata)
    assert adata.uns["gmf"]["spatial"]["smoothing"] == 0
    np.testing.assert_array_equal(adata.obsm["X_gmf"], adata.obsm["gmf_own_embedding"])


@pytest.mark.parametrize("source", ["units", "graph", "backed", "dask", "mudata", "threads", "given"])
def test_other_spellings_give_the_same_embedding(fitted, source, tmp_path):
    adata, keywords = tissue(), {}
    if source == "units":
        adata.obsm["spatial"] = np.column_stack([1024 * adata.obsm["spatial"], np.ones(900)])
    elif source == "graph":
        adata.obsp["near"], keywords = 3 * kneighbors_graph(adata.obsm.pop("spatial"), 6), {"spatial_key": "near"}
    elif source == "backed":
        adata = ad.read_h5ad(write(adata, tmp_path / "tissue.h5ad"), backed="r")
    elif source == "dask":
        adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(900, -1), asarray=False)
    elif source == "mudata":
        adata = as_mudata(rna=adata)
    else:
        keywords = {"n_jobs": 1} if source == "threads" else {"smoothing": fitted.uns["gmf"]["spatial"]["smoothing"]}
    np.testing.assert_allclose(
        fit(adata, **keywords).obsm["X_gmf"], fitted.obsm["X_gmf"], atol=0.02 * (source == "dask")
    )


@pytest.mark.parametrize("keywords", [{"batch_key": "section"}, {"section_key": "section"}], ids=str)
def test_sections_that_overlap_stay_apart_and_get_a_panel_each(keywords):
    adata = tissue(2)
    adata.obsm["spatial"][900:] *= 0.9
    assert agreement(fit(adata, **keywords)) > 0.8
    axes = sf.pl.scores(adata, basis="spatial", components=2, show=False)
    assert [len(ax.collections[0].get_offsets()) for ax in axes] == [900, 900]
    assert np.ptp(axes[0].get_xlim()) == pytest.approx(np.ptp(axes[1].get_xlim()))
    pyplot.close("all")


def test_overlapping_sections_without_a_name_draw_a_warning():
    with pytest.warns(UserWarning, match="overlap.*section_key='section'"):
        fit(adata := tissue(2))
    del adata.obs["section"]
    adata.obsm["spatial"][900:] = adata.obsm["spatial"][:900]
    with pytest.warns(UserWarning, match="share their place"):
        fit(adata)
    fit(adata, section_key=[])


def test_repeated_places_islands_holes_and_empty_cells():
    adata = tissue()
    adata = adata[np.hypot(*(adata.obsm["spatial"] - 0.5).T) > 0.15].copy()
    places, counts = adata.obsm["spatial"], adata.X.toarray()
    places[:10], places[10], places[11:14], counts[20] = places[0], 50, places[11:14] - 20, 0
    adata.X = counts
    with quiet("1 cells with no counts"):
        assert agreement(fit(adata)) > 0.7
    assert not adata.obsm["X_gmf"][20].any()


def test_joint_fits_other_families_some_cells_and_ranks():
    adata = tissue()
    assert agreement(fit(as_mudata(rna=adata[:, ::2], other=adata[:, 1::2]))) > 0.75
    assert agreement(fit(adata, mask_obs=np.arange(900) % 2 == 0)) > 0.75
    assert agreement(fit(adata, family="gaussian")) > 0.7
    assert sf.tl.select_rank(adata, spatial_key="spatial") == sf.tl.select_rank(adata)


def test_a_new_section_is_projected_from_a_file(fitted, tmp_path):
    query, small = tissue(seed=1), round_trip(sf.get.reference(fitted, "band"), tmp_path / "reference.h5ad")
    sf.tl.transfer_labels(query, small, "band")
    assert np.mean(np.asarray(query.obs["band_predicted"]) == np.asarray(query.obs["band"])) > 0.88
    assert 0.3 < query.obs["gmf_novelty"].mean() < 0.7
    np.testing.assert_allclose(
        sf.tl.project(tissue(), fitted, copy=True).obsm["X_gmf"], fitted.obsm["X_gmf"], atol=0.05
    )
    del query.obsm["spatial"]
    with pytest.raises(KeyError, match="spatial_key 'spatial'"):
        sf.tl.project(query, fitted)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda places: np.where(places > 0.999, np.nan, places), {}, "missing or infinite"),
        (lambda places: places[:, :1], {}, "2 or 3 columns"),
        (np.zeros_like, {}, "same place"),
        (np.copy, {"smoothing": -1}, "smoothing"),
        (np.copy, {"spatial_key": None, "section_key": "section"}, "need a `spatial_key`"),
    ],
)
def test_bad_input_is_refused(change, keywords, message):
    adata = tissue()
    adata.obsm["spatial"] = change(adata.obsm["spatial"])
    before = contents(adata)
    with pytest.raises(ValueError, match=message):
        fit(adata, **keywords)
    assert_same(contents(adata), before)


def test_distances_lie_between_the_embeddings_and_those_of_standardised_genes():
    rng = np.random.default_rng(0)
    scores, loadings = rng.normal(size=(40, 3)), rng.normal(size=(12, 3)) * rng.lognormal(0, 2, (12, 1))
    points = scores @ rng.normal(size=(3, 3))
    own, even = (pdist(values, "sqeuclidean") for values in (points, zscore(scores @ loadings.T)))
    found = pdist(points @ spatial.even_metric(points, scores, loadings, 0.25), "sqeuclidean")
    np.testing.assert_allclose(found, 0.75 * own + 0.25 * even * own.sum() / even.sum(), rtol=1e-4)


def test_one_shuffled_section_is_named_and_not_smoothed(fitted):
    adata, query = tissue(2), tissue(seed=1)
    for cells in (adata, query):
        cells.obsm["spatial"][-900:] = cells.obsm["spatial"][-900:][::-1]
    with pytest.warns(UserWarning, match="no spatial structure in '1'"):
        fit(adata, section_key="section")
    with pytest.warns(UserWarning, match="no spatial structure"):
        sf.tl.project(query, fitted)
    for cells in (adata[900:], query):
        unsmoothed = cells.obsm["gmf_own_embedding"] @ cells.uns["gmf"]["spatial"]["transform"]
        np.testing.assert_allclose(cells.obsm["X_gmf"], unsmoothed, atol=1e-3)


def test_coordinates_in_a_modality_are_drawn():
    adata = tissue()
    mdata = fit(as_mudata(rna=adata[:, :40], other=adata[:, 40:]))
    drawn = sf.pl.scores(mdata, basis="spatial", components=1, show=False).collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(adata.obsm["spatial"], axis=0))
