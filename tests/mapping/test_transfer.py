import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score
from support import dense, quiet, round_trip

import scfactor as sf
from scfactor._engine import Runtime, open_source
from scfactor._models import transfer
from scfactor._models.neighbours import nearest_cells
from scfactor._models.novelty import LinearModel, percentiles

each_method = pytest.mark.parametrize("method", ["gmf", "sparse_pca", "ebcd", "nmf"])


def is_right(query):
    return (query.obs["type_predicted"].astype(str) == query.obs["type"].astype(str)).to_numpy()


@each_method
def test_novelty_is_even_on_held_out_cells_and_high_on_an_unseen_type(method, world):
    reference, query = world(method, batch=0, types="abcd")
    sf.tl.project(query, reference)
    novelty, unseen = query.obs[f"{method}_novelty"].to_numpy(), (query.obs["type"] == "d").to_numpy()
    assert stats.kstest(novelty[~unseen], "uniform").statistic < 0.25
    assert np.mean(novelty[~unseen] > 0.99) < 0.06
    assert roc_auc_score(unseen, novelty) > 0.95
    assert novelty.max() <= 1


def test_the_references_own_cells_are_beyond_99_percent_once_in_a_hundred(world):
    reference, _ = world()
    sf.tl.project(reference, reference, key_added="again")
    assert np.quantile(reference.obs["again_novelty"], [0.5, 0.9, 0.99]) == pytest.approx([0.5, 0.9, 0.99], abs=0.04)


@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=30, unique=True))
def test_percentiles_keep_the_order_beyond_the_reference(values):
    values, reference = np.sort(values), np.random.default_rng(0).normal(size=200)
    found = percentiles(values, reference)
    assert np.all(np.diff(found) >= 0)
    assert np.all(np.diff(found)[(values[:-1] > 0) & (np.diff(values) > 0.1)] > 0)
    np.testing.assert_allclose(found, np.mean(reference < values[:, None], axis=1), atol=0.011)


def test_the_linear_misfit_is_that_of_least_squares():
    rng = np.random.default_rng(0)
    values, batch = rng.poisson(1, (50, 12)).astype(np.float32), rng.integers(2, size=50)
    model = LinearModel(rng.normal(size=(3, 12)), rng.random((2, 12)), rng.uniform(0.5, 2, 12))
    with Runtime() as runtime:
        found = model.misfit(open_source(values, runtime), batch).by_cell
    squares = np.linalg.lstsq((model.directions / model.scales).T, ((values - model.centres[batch]) / model.scales).T)[
        1
    ]
    np.testing.assert_allclose(np.exp(found), squares / np.square(values / model.scales).sum(axis=1), rtol=1e-4)


def test_neighbours_are_the_nearest_and_pass_over_a_cell_itself():
    points = np.random.default_rng(0).normal(size=(2500, 20)).astype(np.float32)
    with Runtime(n_jobs=2) as runtime:
        found = nearest_cells(points[:300], points, 4, runtime, others=True)
    gaps = np.sort(cdist(points, points[:300]), axis=1)
    np.testing.assert_allclose(found.distances, np.vstack([gaps[:300, 1:5], gaps[300:, :4]]), rtol=1e-4)


def test_confident_labels_are_right_beside_an_unseen_type(world):
    reference, query = world(types="abcd")
    sf.tl.transfer_labels(query, reference, "type")
    confident, unseen = (query.obs["type_confidence"] >= 0.9).to_numpy(), (query.obs["type"] == "d").to_numpy()
    assert is_right(query)[~unseen].mean() > 0.98
    assert is_right(query)[confident].mean() > 0.98
    assert confident[~unseen].mean() > 0.6
    assert query.obs["type_confidence"][unseen].median() < 0.2


@pytest.mark.parametrize("only", "abc")
def test_a_sorted_sample_stays_on_its_type(only, world):
    reference, query = world(types=only)
    sf.tl.transfer_labels(query, reference, "type")
    assert is_right(query).mean() > 0.98
    assert list(query.uns["gmf"]["unaligned_batches"]) == ["2"]


def test_labels_that_the_cells_cannot_tell_get_no_confidence(world):
    reference, query = world()
    reference.obs["coin"] = np.random.default_rng(0).choice(["heads", "tails"], reference.n_obs)
    sf.tl.transfer_labels(query, reference, ["coin", "type"])
    assert query.obs["coin_confidence"].mean() < 0.56
    assert query.obs["type_confidence"].median() > 0.9


def test_a_type_of_four_cells_is_not_outvoted(world):
    reference, query = world()
    is_rare = (reference.obs["type"] == "c").to_numpy()
    sf.tl.transfer_labels(query, reference[~is_rare | (np.cumsum(is_rare) <= 4)].copy(), "type")
    assert is_right(query)[query.obs["type"] == "c"].mean() > 0.9


def test_a_large_reference_votes_by_a_sample_that_keeps_rare_labels():
    codes = np.repeat([0, 1, -1], [50_000, 20, 500])
    voters, inflation = transfer.draw_cells([codes], np.arange(len(codes)), 1000)
    assert len(voters) < 1100
    assert np.sum(codes[voters] == 1) == 20
    np.testing.assert_allclose(np.bincount(codes[voters] + 1, inflation), [500, 50_000, 20], rtol=0.15)


def test_numbers_flags_missing_labels_and_a_layout(world):
    reference, query = world()
    value = {"a": 1.5, "b": -2.0, "c": 7.0}
    number = reference.obs["type"].map(value).astype(float)
    gaps = np.arange(reference.n_obs) % 3 == 0
    reference.obs = reference.obs.assign(
        age=number.mask(gaps), is_a=number == 1.5, type=reference.obs["type"].mask(gaps)
    )
    reference.obsm["X_umap"] = np.column_stack([number, -number]) + np.random.default_rng(0).normal(
        0, 0.1, (len(gaps), 2)
    )
    sf.tl.transfer_labels(query, reference, ["age", "is_a", "type"], basis="umap")
    truth = query.obs["type"].map(value).astype(float).to_numpy()
    assert np.mean(np.abs(query.obs["age_predicted"] - truth) < 0.1) > 0.97
    assert np.mean(query.obs["is_a_predicted"].astype(bool) == (truth == 1.5)) > 0.98
    assert is_right(query).mean() > 0.98
    assert np.mean(np.abs(query.obsm["X_umap"] - np.column_stack([truth, -truth])) < 0.3) > 0.98


def test_a_cell_without_counts_gets_no_label(world):
    reference, query = world()
    query.X = dense(query.X) * (np.arange(query.n_obs) > 0)[:, None]
    with quiet("get zero scores"):
        sf.tl.transfer_labels(query, reference, "type")
    first = query.obs.iloc[0]
    assert (pd.isna(first["type_predicted"]), first["type_confidence"], first["gmf_novelty"]) == (True, 0, 1)


def test_only_a_projection_on_this_fit_is_used_again_and_a_fit_of_the_querys_own_is_kept(world):
    reference, query = world()
    sf.tl.project(query, reference, key_added="mapped")
    without_counts = ad.AnnData(obs=query.obs, obsm=dict(query.obsm), uns=query.uns)
    assert is_right(sf.tl.transfer_labels(without_counts, reference, "type", copy=True)).mean() > 0.98
    assert "type_predicted" not in without_counts.obs
    sf.tl.gmf(query, 2)
    own = query.obsm["X_gmf"].copy()
    sf.tl.gmf(reference, 4, batch_key="batch")
    sf.tl.transfer_labels(query, reference, "type")
    assert query.obsm["gmf_projected"].shape[1] == 4
    np.testing.assert_array_equal(query.obsm["X_gmf"], own)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"labels": "typ"}, KeyError, "Did you mean 'type'"),
        ({"labels": []}, ValueError, "nothing to transfer"),
        ({"labels": "type", "basis": "umap"}, KeyError, "sc.tl.umap"),
        ({"labels": "type", "basis": "gmf"}, ValueError, "own space"),
        ({"labels": "type", "n_neighbors": 0}, ValueError, "n_neighbors"),
    ],
)
def test_a_refused_call_leaves_the_query_alone(keywords, error, message, world):
    reference, query = world()
    with pytest.raises(error, match=message):
        sf.tl.transfer_labels(query, reference, **keywords)
    assert not query.obsm


@each_method
@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_a_reference_without_counts_gives_the_same_from_a_file(method, suffix, world, tmp_path):
    reference, query = world(method)
    reference.obsm["X_umap"] = reference.obsm[f"X_{method}"][:, :2]
    small = round_trip(sf.get.reference(reference, "type", basis="umap"), tmp_path / f"reference{suffix}")
    assert small.X is None
    assert "batch" not in small.obs
    found, wanted = (sf.tl.transfer_labels(query, each, "type", basis="umap", copy=True) for each in (small, reference))
    assert list(found.obs["type_predicted"]) == list(wanted.obs["type_predicted"])
    for name in ("type_confidence", f"{method}_novelty"):
        np.testing.assert_array_equal(found.obs[name], wanted.obs[name])
    np.testing.assert_array_equal(found.obsm["X_umap"], wanted.obsm["X_umap"])
    round_trip(found, tmp_path / f"query{suffix}")


def test_the_plot_puts_the_query_on_the_references_layout(world):
    reference, query = world()
    reference.obsm["X_umap"] = 3 * reference.obsm["X_gmf"][:, :2]
    reference.obs["type"] = reference.obs["type"].cat.rename_categories({"a": "_a", "b": "$b_$"})
    with pytest.raises(ValueError, match="not projected"):
        sf.pl.mapping(query, reference)
    sf.tl.transfer_labels(query, reference, "type", basis="umap")
    labels, confidence, novelty = sf.pl.mapping(query, reference, show=False)
    labels.figure.canvas.draw()
    assert [text.get_text() for text in labels.get_legend().get_texts()] == ["_a", "$b_$", "c"]
    np.testing.assert_allclose(labels.collections[0].get_offsets(), reference.obsm["X_umap"])
    np.testing.assert_allclose(labels.collections[1].get_offsets(), query.obsm["X_umap"])
    np.testing.assert_array_equal(confidence.collections[1].get_array(), query.obs["type_confidence"])
    np.testing.assert_array_equal(novelty.collections[1].get_array(), query.obs["gmf_novelty"])
    assert sf.pl.mapping(query, reference, "novelty", show=False).get_title() == "gmf_novelty"
