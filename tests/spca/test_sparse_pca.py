import anndata as ad
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from sklearn.decomposition import PCA
from support import quiet

import scfactor as sf
from scfactor._engine import Runtime
from scfactor._models.spca.covariance import given_covariance
from scfactor._models.spca.solver import score_weights


def paper_form(adata):
    """Z, of unit mean square, and L."""
    scores = adata.obsm["X_sparse_pca"].astype(float)
    norms = adata.uns["sparse_pca"]["loading_norms"]
    return scores / np.sqrt(np.mean(scores**2, axis=0)), adata.varm["sparse_pca"] * norms


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


@pytest.mark.parametrize(
    "keywords",
    [{"penalty": 0}, {"sparsity": 0}, {"n_nonzero": 60}, {"penalty": 0, "regularizer": "l0"}]
    + [{"penalty": 0, "solver": solver} for solver in ("spc", "gpower")],
    ids=str,
)
def test_no_penalty_gives_pca(cells, residuals, keywords):
    pca = PCA(8, svd_solver="full").fit(residuals(cells))
    # Before version 1.5, scikit-learn took the signs from the scores.
    pca.components_ *= np.sign(pca.components_[np.arange(8), np.abs(pca.components_).argmax(axis=1)])[:, None]
    sf.tl.sparse_pca(cells, 8, **keywords)
    np.testing.assert_allclose(cells.varm["sparse_pca"], pca.components_.T, atol=1e-5)
    np.testing.assert_allclose(cells.obsm["X_sparse_pca"], pca.transform(residuals(cells)), atol=1e-4)
    np.testing.assert_allclose(cells.uns["sparse_pca"]["variance"], pca.explained_variance_)
    np.testing.assert_allclose(cells.uns["sparse_pca"]["variance_ratio"], pca.explained_variance_ratio_)


@pytest.mark.parametrize(
    ("keywords", "shrink", "cost"),
    [
        ({"penalty": 0.1}, lambda t: soft(t, 0.1), lambda x: 0.1 * abs(x)),
        ({"penalty": 0.1, "non_negative": True}, lambda t: np.maximum(t - 0.1, 0), lambda x: 0.1 * x),
        ({"penalty": 0.005, "regularizer": "l0"}, lambda t: t * (abs(t) > 0.1), lambda x: 0.005 * (x != 0)),
        (
            {"penalty": 0.1, "regularizer": "elastic_net", "ridge": 1},
            lambda t: soft(t, 0.1) / 3,
            lambda x: 0.1 * abs(x) + x**2,
        ),
    ],
    ids=["l1", "non_negative", "l0", "elastic_net"],
)
def test_result_is_a_fixed_point_of_the_papers_steps(cells, residuals, keywords, shrink, cost):
    sf.tl.sparse_pca(cells, 5, tol=1e-12, **keywords)
    values, (scores, loadings) = residuals(cells), paper_form(cells)
    np.testing.assert_allclose(loadings, shrink(values.T @ scores / 400), atol=1e-5)
    np.testing.assert_allclose(scores, 20 * linalg.polar(values @ loadings)[0], atol=1e-4)
    objective = cells.uns["sparse_pca"]["objective"]
    assert objective[-1] == pytest.approx(np.sum((values - scores @ loadings.T) ** 2) / 800 + cost(loadings).sum())
    written_out = []
    for max_iter in (1, 2, 3):
        with quiet("max_iter"):
            sf.tl.sparse_pca(cells, 5, tol=0, max_iter=max_iter, **keywords)
        scores, loadings = paper_form(cells)
        written_out.append(np.sum((values - scores @ loadings.T) ** 2) / 800 + cost(loadings).sum())
    assert np.all(np.diff([*written_out, objective[-1]]) <= 1e-7)


def test_spc_is_the_papers_greedy_algorithm(cells, residuals):
    rest, expected = residuals(cells), []
    for _ in range(3):
        scores = 20 * linalg.svd(rest, full_matrices=False)[0][:, 0]
        for _ in range(300):
            loadings = soft(rest.T @ scores / 400, 0.1)
            scores = 20 * rest @ loadings / linalg.norm(rest @ loadings)
        rest = rest - np.outer(scores, scores @ rest / 400)
        expected.append(np.abs(loadings))
    sf.tl.sparse_pca(cells, 3, penalty=0.1, solver="spc", tol=1e-12)
    found_scores, found = paper_form(cells)
    np.testing.assert_allclose(np.abs(found.T), expected, atol=1e-5)
    np.testing.assert_allclose(np.abs(found_scores[:, 2]), np.abs(scores), atol=1e-4)


def test_gpower_keeps_the_lengths_it_is_given(cells, residuals):
    sf.tl.sparse_pca(cells, 3, penalty=0.1, solver="gpower", gpower_norms=[4, 2, 1], tol=1e-12)
    scores, loadings = paper_form(cells)
    shrunk, norms = soft(residuals(cells).T @ scores / 400, 0.1), linalg.norm(loadings, axis=0)
    np.testing.assert_allclose(norms / norms[2], [4, 2, 1])
    np.testing.assert_allclose(loadings, norms * shrunk / linalg.norm(shrunk, axis=0), atol=1e-4)


@pytest.mark.parametrize(
    "keywords", [{}, {"regularizer": "l0"}, {"solver": "spc"}, {"solver": "gpower"}, {"non_negative": True}], ids=str
)
def test_counts_are_met_exactly(cells, keywords):
    for strength, counts in (({"n_nonzero": [12, 10, 7]}, [12, 10, 7]), ({"n_nonzero": 1}, [1, 1, 1])):
        sf.tl.sparse_pca(cells, 3, **strength, **keywords)
        assert np.count_nonzero(cells.varm["sparse_pca"], axis=0).tolist() == counts
    sf.tl.sparse_pca(cells, 5, sparsity=0.8, **keywords)
    assert np.mean(cells.varm["sparse_pca"] == 0) == 0.8
    assert np.all(np.diff(cells.uns["sparse_pca"]["objective"]) <= 0)


def test_counts_are_met_with_tied_genes(cells):
    twice = ad.AnnData(cells.X[:, [*range(60), *range(60)]])
    sf.tl.sparse_pca(twice, 3, n_nonzero=5)
    assert twice.uns["sparse_pca"]["n_nonzero"].tolist() == [5, 5, 5]


def test_a_direction_that_repeats_another_gets_no_score():
    covariance = given_covariance(np.diag([4.0, 1, 1]), 10**9, True, Runtime())
    weights, _ = score_weights(covariance, np.array([[1.0, 0, 0], [3, 0, 0], [0, 2, 0]]))
    np.testing.assert_allclose(weights, [[0.5, 0, 0], [0, 0, 0], [0, 1, 0]], atol=1e-8)


@pytest.mark.parametrize("penalty", [None, "cv"])
def test_automatic_penalties_find_the_programs(cells, penalty):
    sf.tl.sparse_pca(cells, 3, penalty=penalty, batch_key="batch", covariates="depth")
    found, truth = cells.varm["sparse_pca"] != 0, np.arange(60)[:, None] // 12 == np.arange(3)
    assert found[truth].all()
    assert found[~truth].mean() < 0.1
    assert ("penalty_selection" in cells.uns["sparse_pca"]) == (penalty == "cv")


def test_cross_validation_spares_dense_loadings():
    rng = np.random.default_rng(0)
    adata = ad.AnnData(rng.normal(size=(500, 2)) @ rng.normal(size=(2, 40)) + rng.normal(size=(500, 40)))
    sf.tl.sparse_pca(adata, 2, penalty="cv")
    assert adata.uns["sparse_pca"]["penalty_selection"].query("chosen")["factor"].item() < 1


@pytest.mark.parametrize("solver", ["bispca", "spc", "gpower"])
@pytest.mark.parametrize(("penalty", "rank"), [([0.1, 100, 0.1], 2), (100, 0)])
def test_dead_components_come_last_as_zeros(cells, solver, penalty, rank):
    sf.tl.sparse_pca(cells, 3, penalty=penalty, solver=solver)
    assert cells.uns["sparse_pca"]["effective_rank"] == rank
    assert cells.uns["sparse_pca"]["penalty"][-1] == 100
    for values in (cells.obsm["X_sparse_pca"], cells.varm["sparse_pca"]):
        assert values.any(axis=0).tolist() == [index < rank for index in range(3)]


@given(st.integers(0, 999), st.integers(3, 30), st.integers(2, 30), st.sampled_from(["bispca", "spc", "gpower"]))
def test_variance_ratio_is_what_the_reconstruction_explains(seed, n_cells, n_genes, solver):
    rng = np.random.default_rng(seed)
    adata = ad.AnnData(rng.normal(size=(n_cells, n_genes)).astype(np.float32))
    sf.tl.sparse_pca(adata, int(rng.integers(min(adata.shape))) + 1, solver=solver, n_jobs=1)
    centred, ratios = adata.X - adata.X.mean(axis=0), adata.uns["sparse_pca"]["variance_ratio"]
    left = centred - adata.obsm["X_sparse_pca"] @ adata.varm["sparse_pca"].T
    assert ratios.sum() == pytest.approx(1 - np.sum(left**2) / np.sum(centred**2), abs=1e-5)
    assert np.all(np.diff(ratios) <= 0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"penalty": 1, "sparsity": 0.5}, "only one"),
        ({"penalty": -1}, "at least 0"),
        ({"penalty": [1, 2]}, "each of 3"),
        ({"penalty": "auto"}, "Unknown penalty"),
        ({"penalty": "cv", "n_folds": 1}, "n_folds"),
        ({"penalty": "cv", "n_folds": 400}, "too few"),
        ({"sparsity": 1}, "below 1"),
        ({"n_nonzero": 61}, "above the 60"),
        ({"n_nonzero": 2.5}, "integer"),
        ({"regularizer": "L1"}, "Did you mean 'l1'"),
        ({"ridge": 1}, "elastic_net"),
        ({"solver": "gpower", "regularizer": "l0"}, "needs regularizer"),
        ({"gpower_norms": [3, 2, 1]}, "goes with"),
        ({"scale": "yes"}, "True or False"),
    ],
    ids=str,
)
def test_bad_arguments(cells, keywords, message):
    with pytest.raises(ValueError, match=message):
        sf.tl.sparse_pca(cells, 3, **keywords)
    assert not cells.uns
