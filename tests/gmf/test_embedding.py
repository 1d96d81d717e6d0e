import anndata as ad
import numpy as np
import pandas as pd
import pytest
from gmf_support import purity, typed_counts
from scipy import sparse
from support import quiet, shared_data

import scfactor as sf


def gaps_between_batches(points, obs):
    """For each type in both batches, the distance between its two means, over the least between types."""
    means = pd.DataFrame(points, index=obs.index).groupby([obs["type"], obs["batch"]]).mean()
    centres = means.groupby("type").mean().to_numpy()
    apart = np.linalg.norm(centres[:, None] - centres, axis=2)[np.triu_indices(len(centres), 1)].min()
    return [np.linalg.norm(np.diff(pair, axis=0)) / apart for _, pair in means.groupby("type") if len(pair) == 2]


@pytest.mark.parametrize(
    "make_up",
    [
        [[200, 200, 200, 0], [0, 200, 200, 200]],
        [[700, 50, 50], [50, 700, 50]],
        [[300, 300, 300], [0, 0, 200]],
    ],
)
def test_shared_types_overlap_when_batches_differ_in_make_up(make_up):
    adata = typed_counts(make_up)
    sf.tl.gmf(adata, 8, batch_key="batch")
    assert max(gaps_between_batches(adata.obsm["gmf_scores"], adata.obs)) < 0.2
    assert max(gaps_between_batches(adata.obsm["X_gmf"], adata.obs)) < 0.1
    assert purity(adata.obsm["X_gmf"], adata.obs["type"]).mean() > 0.99
    sf.tl.gmf(adata, 8, batch_key="batch", parametrization="B1")
    assert max(gaps_between_batches(adata.obsm["X_gmf"], adata.obs)) > 0.3


@pytest.mark.parametrize("query_make_up", [[150, 150, 150, 150], [300, 0, 0, 30], [0, 0, 200, 0], [0, 3, 0, 0]])
def test_an_unseen_batch_lands_on_its_types(query_make_up):
    from sklearn.neighbors import KNeighborsClassifier

    adata = typed_counts([[200] * 4, [200] * 4, query_make_up])
    reference, query = adata[adata.obs["batch"] < 2].copy(), adata[adata.obs["batch"] == 2].copy()
    sf.tl.gmf(reference, 8, batch_key="batch")
    sf.tl.project(query, reference)
    classifier = KNeighborsClassifier().fit(reference.obsm["X_gmf"], reference.obs["type"])
    assert classifier.score(query.obsm["X_gmf"], query.obs["type"]) > 0.99


@pytest.mark.parametrize("first", [0, 15_000, 29_970])
def test_a_population_of_one_in_a_thousand_stands_apart_wherever_it_is_in_the_file(first):
    base, rare = typed_counts([[5000] * 3] * 2), np.isin(np.arange(30_000), np.arange(first, first + 30))
    markers = np.random.default_rng(0).poisson(np.where(rare[:, None], 3.0, np.full(12, 0.002)))
    adata = ad.AnnData(sparse.hstack([base.X, markers], "csr"), obs=base.obs)
    with quiet("absent from"):
        sf.tl.gmf(adata, 15, batch_key="batch")
    points = adata.obsm["X_gmf"]
    near = np.argsort(np.linalg.norm(points[rare][:, None] - points, axis=2), axis=1)[:, 1:16]
    assert rare[near].mean() > 0.9


def test_depth_does_not_order_the_cells_of_a_type():
    adata = typed_counts([[400] * 3], depth=150)
    sf.tl.gmf(adata, 10)
    own = (adata.obs["type"] == 0).to_numpy()
    log_depth = np.log(np.asarray(adata.X.sum(axis=1)).ravel()[own])
    outwards = adata.obsm["X_gmf"][own] @ adata.obsm["X_gmf"][own].mean(axis=0)
    assert abs(np.corrcoef(log_depth, outwards)[0, 1]) < 0.25


def test_surplus_components_fade():
    adata = typed_counts([[200] * 5], depth=40, n_genes=300)
    with quiet("empty or constant"):
        scores = [
            purity(sf.tl.gmf(adata, rank, copy=True).obsm["X_gmf"], adata.obs["type"]).mean() for rank in (15, 50)
        ]
    assert 0.5 < scores[0] < scores[1] + 0.03


def test_interferon_genes_lead_the_batch_effects():
    adata = shared_data("pbmc_stim")
    with quiet("absent from", "empty or constant"):
        sf.tl.gmf(adata, 30, batch_key="batch")
    effects = sf.get.coefficients(adata).filter(like="batch[")
    strength = effects.diff(axis=1).iloc[:, 1].abs()
    assert (
        len({"ISG15", "IFIT1", "IFIT3", "CXCL10", "ISG20", "IFI6", "MX1", "RSAD2"} & set(strength.nlargest(12).index))
        >= 5
    )


def test_a_continuum_is_not_cut_into_beads():
    from sklearn.neighbors import NearestNeighbors

    rng = np.random.default_rng(0)
    position = rng.uniform(-1, 1, (3000, 2))
    adata = ad.AnnData(rng.poisson(np.exp(1 + position @ rng.normal(0, 0.3, (2, 200)))))
    sf.tl.gmf(adata, 2)
    before, after = (
        np.log(NearestNeighbors(n_neighbors=5).fit(adata.obsm[name]).kneighbors()[0][:, -1])
        for name in ("gmf_scores", "X_gmf")
    )
    # How the distance to a cell's neighbours changes must vary smoothly. Tight neighbourhoods give 0.4.
    near = NearestNeighbors(n_neighbors=60).fit(position).kneighbors(return_distance=False)
    change = after - before
    assert np.std(change - change[near].mean(axis=1)) < 0.33
