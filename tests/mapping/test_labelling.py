"""The classifier beside the vote, the confidence, and what a small reference carries."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.linear_model import LogisticRegression
from support import as_mudata, dense, quiet

import scfactor as sf
from scfactor._engine import Runtime, open_source
from scfactor._models import classifier
from scfactor._models.classifier import Classifier, Guesses
from scfactor._models.labelling import Examples, Labeller
from scfactor._models.neighbours import nearest_cells
from scfactor._models.transfer import tally


def block_of(values):
    with Runtime() as runtime:
        return open_source(np.float32(values), runtime).gather(np.arange(len(values)))


def accuracy(query, name="type"):
    return np.mean(query.obs[f"{name}_predicted"].astype(str) == query.obs[name].astype(str))


def labelled(query, reference, name="type", **keywords):
    return sf.tl.transfer_labels(query, reference, name, copy=True, **keywords)


def with_state(world, method="gmf"):
    """A label that shows in three genes, but not in the embedding, which was fitted before they were changed."""
    (reference, query), rng = world(method), np.random.default_rng(0)
    for adata in (reference, query):
        adata.obs["state"], values = rng.choice(["off", "on"], adata.n_obs), dense(adata.X).copy()
        counts = rng.poisson(np.where(adata.obs["state"] == "on", 12, 0.3)[:, None], (adata.n_obs, 3))
        values[:, :3] = counts if method == "gmf" else np.log1p(counts)
        adata.X = sparse.csr_matrix(values)
    return reference, query


def test_the_classifier_is_scikit_learns_ridge_regression(monkeypatch):
    monkeypatch.setattr(classifier, "_TOLERANCE", 1e-9)
    rng = np.random.default_rng(0)
    codes, weights = np.arange(600) % 3, np.repeat(rng.uniform(0.5, 2, 200), 3)
    values = rng.poisson(rng.uniform(0.5, 2, (3, 15))[codes])
    found = Classifier.fit(block_of(values), False, codes, weights, 3).guess(block_of(values))
    scaled = values / np.sqrt(values.var(axis=0) + values.var(axis=0).mean())
    peer = LogisticRegression(tol=1e-8).fit(scaled, codes, weights / weights.mean() / classifier._RIDGE)
    np.testing.assert_allclose(found.chances, np.take_along_axis(peer.predict_proba(scaled), found.codes, 1), atol=0.01)


@given(st.integers(1, 5), st.integers(1, 12), st.integers(0, 1000))
def test_a_tally_gives_each_label_its_share(n_labels, width, seed):
    rng = np.random.default_rng(seed)
    codes, chances = rng.integers(n_labels, size=(7, width)), rng.random((7, width))
    with Runtime() as runtime:
        found = tally(lambda rows: Guesses(codes[rows], chances[rows]), 7, n_labels, runtime)
    shares = np.einsum("ij,ijk->ik", chances, np.eye(n_labels)[codes]) / chances.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(found.chances, np.take_along_axis(shares, found.codes, 1), rtol=1e-5)
    assert np.all(np.diff(found.chances) <= 0)


def test_the_index_of_a_large_reference_finds_cells_almost_as_near_as_the_nearest():
    rng = np.random.default_rng(0)
    points = np.float32(4 * rng.normal(size=(12, 10))[rng.integers(12, size=6300)] + rng.normal(size=(6300, 10)))
    with Runtime(n_jobs=2) as runtime:
        found = nearest_cells(points[300:], points[:300], 15, runtime)
    gaps = cdist(points[:300], points[300:])
    np.testing.assert_allclose(found.distances, np.take_along_axis(gaps, found.cells, 1), rtol=1e-4)
    assert np.all(found.distances.mean(axis=1) < 1.02 * np.sort(gaps)[:, :15].mean(axis=1))


def test_genes_lose_their_weight_where_they_fail_on_a_held_out_batch():
    rng = np.random.default_rng(0)
    codes, batch = np.arange(300) % 2, np.arange(300) // 100
    points = np.float32(rng.normal(size=(300, 2)) + 3 * codes[:, None])

    def weight(marker):
        values = block_of(rng.poisson(0.2 + 5 * np.eye(6)[marker]))
        with Runtime() as runtime:
            return Labeller.train(Examples(points, codes, np.ones(300), batch, {0: (values, True)}), 2, runtime).weights

    assert weight(codes)[0] > 1
    assert weight(codes + 2 * batch)[0] < 0.1


@pytest.mark.parametrize("method", ["gmf", "sparse_pca", "ebcd", "nmf"])
def test_a_label_that_turns_on_a_few_genes(method, world):
    reference, query = with_state(world, method)
    found = labelled(query, reference, "state")
    assert accuracy(found, "state") > 0.97
    assert found.obs["state_confidence"].median() > 0.8
    assert (found.obs["state_runner_up"] != found.obs["state_predicted"]).all()
    assert found.obs["state_runner_up"].notna().all()
    with quiet("count as missing"):
        blind = labelled(query[:, 3:].copy(), reference, "state")
    assert blind.obs["state_confidence"].quantile(0.95) < 0.9


def test_a_reference_may_be_backed_lazy_or_log_normalised_since_its_fit(world, tmp_path):
    reference, query = with_state(world)
    expected = labelled(query, reference, "state").obs["state_confidence"]
    reference.write_h5ad(tmp_path / "reference.h5ad")
    lazy, logs = reference.copy(), reference.copy()
    lazy.X = da.from_array(dense(reference.X), chunks=(300, -1))
    sc.pp.normalize_total(logs)
    sc.pp.log1p(logs)
    for each in (ad.read_h5ad(tmp_path / "reference.h5ad", backed="r"), lazy, logs):
        np.testing.assert_allclose(labelled(query, each, "state").obs["state_confidence"], expected, atol=0.02)


def test_a_reference_that_was_scaled_since_its_fit_labels_by_its_embedding(world):
    reference, query = world()
    reference.X = sc.pp.scale(dense(reference.X))
    with pytest.warns(UserWarning, match="not on the scale that the fit read, so the labels come from the embedding"):
        assert accuracy(labelled(query, reference)) > 0.98


def test_a_query_that_was_projected_before_is_read_in_the_same_way(world):
    reference, query = with_state(world)
    query = ad.AnnData(0 * query.X, query.obs, layers={"counts": query.X})
    query.var["symbol"] = reference.var_names
    sf.tl.project(query, reference, layer="counts", gene_symbols=("symbol", None))
    assert accuracy(labelled(query, reference, "state"), "state") > 0.97


def test_a_small_reference_follows_renamed_labels_and_notices_other_groups(world):
    reference, query = with_state(world)
    small, names = sf.get.reference(reference, "state"), {"off": "z", "on": "a"}
    small.obs["state"], query.obs["state"] = small.obs["state"].map(names), query.obs["state"].map(names)
    assert accuracy(labelled(query, small[::2].copy(), "state"), "state") > 0.97
    small.obs["state"], query.obs["state"] = reference.obs["type"], query.obs["type"]
    with pytest.warns(UserWarning, match="other groups of cells than when the small reference was made"):
        assert accuracy(labelled(query, small, "state"), "state") > 0.98


def test_a_type_without_labels_is_unknown(world):
    reference, query = world()
    reference.obs["type"] = reference.obs["type"].mask(reference.obs["type"] == "b")
    found = labelled(query, reference)
    unknown = found.obs[found.obs["type"] == "b"]
    assert unknown["type_predicted"].isna().mean() > 0.95
    assert unknown["type_runner_up"].notna().all()
    assert unknown["type_confidence"].max() < 0.9
    assert accuracy(found[found.obs["type"] != "b"]) > 0.98


def test_a_type_of_which_a_third_has_labels_is_known(world):
    reference, query = world()
    is_hidden = (reference.obs["type"] == "b") & (np.arange(reference.n_obs) % 3 > 0)
    reference.obs["type"] = reference.obs["type"].mask(is_hidden)
    assert accuracy(labelled(query[query.obs["type"] == "b"].copy(), reference)) > 0.95


@pytest.mark.parametrize("method", ["gmf", "sparse_pca"])
def test_a_protocol_is_not_novel_but_a_query_of_an_unseen_type_is(method, world):
    reference, query = world(method)
    reference = reference[reference.obs["batch"] == 0].copy()
    getattr(sf.tl, method)(reference, 4)
    with quiet("was not corrected"):
        found, unseen = labelled(query, reference), labelled(world(method, types="d")[1], reference)
    assert found.obs[f"{method}_novelty"].median() < 0.9
    assert found.obs["type_confidence"].median() > 0.9
    assert unseen.obs[f"{method}_novelty"].median() > 0.99
    assert unseen.obs["type_confidence"].median() < 0.2


def test_cells_of_noise_are_not_put_down_to_a_protocol(world):
    reference, query = world()
    query.X = np.random.default_rng(0).permuted(dense(query.X), axis=1)
    assert labelled(query, reference).obs["type_confidence"].max() < 0.2


def test_a_query_of_genes_gets_its_labels_and_proteins_from_a_joint_reference(world):
    (genes, query), rng = world(), np.random.default_rng(0)
    levels = pd.DataFrame(rng.lognormal(3, 1, (3, 8)), index=list("abc"), columns=[f"P{index}" for index in range(8)])
    proteins = ad.AnnData(np.float32(rng.poisson(levels.loc[genes.obs["type"]])), genes.obs[[]], levels.T[[]])
    reference = as_mudata(rna=genes, protein=proteins)
    sf.tl.gmf(reference, 4, batch_key="batch")
    found = labelled(query, reference)
    assert accuracy(found) > 0.98
    from_small = labelled(query, sf.get.reference(reference, "type"))
    np.testing.assert_allclose(from_small.obs["type_confidence"], found.obs["type_confidence"], atol=1e-6)
    imputed = sf.get.fitted(found, modality="protein", reference=reference)
    assert imputed.index.equals(query.obs_names)
    assert np.median(np.abs(np.log(imputed / levels.loc[query.obs["type"]].to_numpy()))) < 0.2


def test_a_type_that_is_far_commoner_in_the_query_is_not_novel(world):
    reference, query = world(batch=0)
    is_common = (reference.obs["type"] == "a").to_numpy()
    found = labelled(query, reference[~is_common | (np.arange(reference.n_obs) % 10 == 0)].copy())
    assert found.obs["type_confidence"][found.obs["type"] == "a"].median() > 0.5
