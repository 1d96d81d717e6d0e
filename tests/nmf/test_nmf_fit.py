import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from scipy import optimize, sparse
from sklearn.decomposition import NMF
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize
from support import dense, quiet, round_trip, shared_data, write

import scfactor as sf
from scfactor._engine import LocalSource
from scfactor._models.nmf.losses import SQUARED
from scfactor._models.nmf.problem import BASELINE_RIDGE, Genes

DIFFERENCES = np.diff(np.eye(60), axis=0)


class ElasticNet:
    def value(self, programs):
        return programs.sum() + (programs**2).sum()

    def step(self, programs, index, target, weight):
        return np.maximum(target - weight / 2, 0) / (1 + weight)


def pair_form(info):
    ends = np.eye(4)[info["pairs"]]
    return (ends[:, 0] - ends[:, 1]).T @ (ends[:, 0] - ends[:, 1])


# Keywords, and R with its gradient for W as genes × programs.
L1 = (lambda w, _: w.sum(), lambda w, _: np.ones_like(w))
RIDGE = (lambda w, _: np.sum(w**2), lambda w, _: 2 * w)
CASES = {
    "plain": ({"penalty": 0}, *L1),
    "l1": ({"penalty": 0.5}, *L1),
    "l1_alpha": ({"penalty": 0.5, "alpha": 1}, *L1),
    "sparsity": ({"sparsity": 0.6}, *L1),
    "batches": ({"penalty": 0.2, "batch_key": "batch", "scale": True, "init": "random"}, *L1),
    "ridge": ({"regularizer": "tikhonov", "penalty": 2, "alpha": 7}, *RIDGE),
    "gamma": (
        {"regularizer": "tikhonov", "gamma": sparse.csr_array(DIFFERENCES), "penalty": 0.3},
        lambda w, _: np.sum((DIFFERENCES @ w) ** 2),
        lambda w, _: 2 * DIFFERENCES.T @ DIFFERENCES @ w,
    ),
    "pairs": (
        {"regularizer": "pairs", "pairs": [(0, 3), (1, 3)], "penalty": 0.3},
        lambda w, info: np.sum(w * (w @ pair_form(info))),
        lambda w, info: 2 * w @ pair_form(info),
    ),
    "own": ({"regularizer": ElasticNet(), "penalty": 0.1}, lambda w, _: np.sum(w + w**2), lambda w, _: 1 + 2 * w),
}


def fitted(adata, n_comps=4, **keywords):
    return sf.tl.nmf_regularized(adata, n_comps, copy=True, progress=False, **keywords)


def residual_of(adata):
    data = dense(adata.X).astype(float) / np.asarray(adata.var.get("nmf_scale", 1))
    if "nmf_baselines" in adata.varm:
        data -= adata.varm["nmf_baselines"].T[adata.obs["batch"].cat.codes]
    return data - adata.obsm["X_nmf"] @ adata.varm["nmf"].T


def recovery(adata):
    """The least cosine between a planted program and its match."""
    cosines = normalize(adata.varm["truth"].T) @ normalize(adata.varm["nmf"].T).T
    return cosines[optimize.linear_sum_assignment(-cosines)].min()


@pytest.mark.parametrize("case", CASES)
def test_descends_to_a_critical_point_on_the_simplex(planted, stage, case):
    keywords, value, gradient = CASES[case]
    adata = fitted(planted(batch_effect=2), tol=1e-12, max_iter=3000, **keywords)
    usages, programs, info = adata.obsm["X_nmf"], adata.varm["nmf"], adata.uns["nmf"]
    assert min(usages.min(), programs.min()) >= 0
    np.testing.assert_allclose(usages.sum(axis=0), keywords.get("alpha", 300), rtol=1e-12)
    assert len(info["objective"]) > 3
    assert np.all(np.diff(info["objective"]) <= 1e-12 * np.sum(dense(adata.X) ** 2))
    assert (info["n_sampled"] < 300) == (stage == "sampled")

    residual, ridge = residual_of(adata), BASELINE_RIDGE * np.sum(adata.varm.get("nmf_baselines", 0.0) ** 2)
    objective = np.sum(residual**2) + info["lambda"] * value(programs, info) + ridge
    assert info["objective"][-1] == pytest.approx(objective, rel=1e-9)

    slope = info["lambda"] * gradient(programs, info) / 2 - residual.T @ usages
    assert np.abs(np.minimum(slope / np.sum(usages**2, axis=0), programs)).max() < 1e-5 * programs.max()
    assert info["kkt_residual"] < 1e-5
    # The paper's equation 5: on its support, a column's slope is at its least.
    slope = -residual @ programs / np.sum(programs**2, axis=0)
    assert np.abs(np.minimum(slope - slope.min(axis=0), usages)).max() < 1e-7 * usages.max()

    strengths = np.linalg.norm(usages, axis=0) * np.linalg.norm(programs, axis=0)
    assert np.all(np.diff(strengths) <= 0)


def test_the_objective_written_out_falls_with_every_iteration(planted):
    with quiet("max_iter"):
        fits = [fitted(planted(), penalty=0.5, tol=0, max_iter=max_iter) for max_iter in range(2, 9)]
    values = [np.sum(residual_of(fit) ** 2) + fit.uns["nmf"]["lambda"] * fit.varm["nmf"].sum() for fit in fits]
    assert np.all(np.diff(values) < 0)


def test_the_stored_kkt_residual_is_that_of_the_result(planted):
    with pytest.warns(sf.ConvergenceWarning, match="max_iter=3"):
        adata = fitted(planted(), penalty=0.5, max_iter=3)
    usages, programs, info = adata.obsm["X_nmf"], adata.varm["nmf"], adata.uns["nmf"]
    slope = (info["lambda"] / 2 - residual_of(adata).T @ usages) / np.sum(usages**2, axis=0)
    assert info["kkt_residual"] == pytest.approx(np.abs(np.minimum(slope, programs)).max() / programs.max(), rel=0.1)
    assert (info["converged"], info["n_iter"], len(info["objective"])) == (False, 3, 3)
    np.testing.assert_allclose(usages.sum(axis=0), 300, rtol=1e-12)


@pytest.mark.parametrize("init", ["nndsvd", "random"])
@pytest.mark.parametrize("exact", [False, True])
def test_planted_programs_are_recovered(planted, stage, init, exact):
    assert recovery(fitted(planted(600, 100, 6, exact=exact), 6, init=init)) > 0.99


def test_error_is_that_of_scikit_learn(planted, stage):
    adata = planted(800, 80, 5)
    data = dense(adata.X).astype(float)
    peer = NMF(5, init="nndsvda", max_iter=5000, tol=1e-6).fit(data).reconstruction_err_ ** 2 / np.sum(data**2)
    assert fitted(adata, 5).uns["nmf"]["relative_error"] == pytest.approx(peer, rel=1e-3)


@pytest.mark.parametrize("share", [0.5, 0.75, 0.9])
def test_sparsity_finds_its_penalty(planted, stage, share):
    adata = fitted(planted(400, 200), sparsity=share)
    assert np.mean(adata.varm["nmf"] == 0) == pytest.approx(share, abs=0.006)
    again = fitted(adata, penalty=adata.uns["nmf"]["penalty"])
    assert np.mean(again.varm["nmf"] == 0) == pytest.approx(share, abs=0.03)


@pytest.mark.parametrize("keywords", [{}, {"penalty": 0.2, "batch_key": "batch"}], ids=str)
def test_a_search_among_the_leading_genes_ends_in_the_fit_of_all(planted, monkeypatch, keywords):
    adata = planted(400, 150, batch_effect=2)
    expected = fitted(adata, tol=1e-9, **keywords)
    monkeypatch.setattr("scfactor._models.nmf.problem._LEADING_GENES", 40)
    found = fitted(adata, tol=1e-9, **keywords)
    assert found.uns["nmf"]["objective"][0] < 0.9 * expected.uns["nmf"]["objective"][0]
    assert found.uns["nmf"]["objective"][-1] == pytest.approx(expected.uns["nmf"]["objective"][-1], rel=1e-5)


def test_a_sparsity_below_the_natural_one_warns(planted):
    with pytest.warns(UserWarning, match="even without a penalty"):
        assert fitted(planted(), sparsity=0.01).uns["nmf"]["penalty"] == 0


@pytest.mark.parametrize("regularizer", ["l1", "tikhonov"])
def test_a_penalty_means_the_same_for_any_cells_and_alpha(planted, regularizer):
    adata, keywords = planted(), {"regularizer": regularizer, "penalty": 1.0, "tol": 1e-11}
    programs = fitted(adata, **keywords).varm["nmf"]
    tripled = ad.AnnData(sparse.vstack([adata.X] * 3, "csr"))
    np.testing.assert_allclose(fitted(tripled, **keywords).varm["nmf"], programs, atol=1e-3)
    np.testing.assert_allclose(fitted(tripled, alpha=1, **keywords).varm["nmf"] / 900, programs, atol=1e-3)


def test_a_gene_graph_is_gamma_among_the_chosen_genes(planted):
    adata, chosen = planted(), np.arange(60) < 50
    adata.varp["chain"] = sparse.eye(60, k=1, format="csr")
    keywords = {"regularizer": "tikhonov", "penalty": 1, "mask_var": chosen}
    by_graph = fitted(adata, gene_graph="chain", **keywords).varm["nmf"]
    np.testing.assert_allclose(by_graph, fitted(adata, gamma=DIFFERENCES[:49], **keywords).varm["nmf"], atol=1e-6)
    assert not by_graph[~chosen].any()


def test_scale_is_unit_variance(planted):
    adata = planted()
    by_hand = ad.AnnData(dense(adata.X) / dense(adata.X).std(axis=0, ddof=1))
    np.testing.assert_allclose(fitted(adata, scale=True).varm["nmf"], fitted(by_hand).varm["nmf"], atol=1e-4)


def test_baselines_keep_batches_out_of_the_programs(planted, stage):
    adata = planted(600, 100, batch_effect=8)
    assert recovery(fitted(adata)) < 0.9
    assert recovery(fitted(adata, batch_key="batch")) > 0.98


def test_one_batch_is_none_and_a_lone_cell_keeps_its_usages(planted):
    adata = planted()
    adata.obs["one"], adata.obs["lone"] = "x", np.arange(300) == 0
    plain = fitted(adata).obsm["X_nmf"]
    np.testing.assert_array_equal(fitted(adata, batch_key="one").obsm["X_nmf"], plain)
    with quiet("absent"):
        assert fitted(adata, batch_key="lone").obsm["X_nmf"][0].sum() > 0.5 * plain[0].sum()


def test_batches_of_cell_lines_mix_and_stay_pure():
    adata = shared_data("labelled/cell_lines")
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)

    def alike(column, **keywords):
        with quiet("absent"):
            usages = fitted(adata, 10, **keywords).obsm["X_nmf"]
        codes = adata.obs[column].cat.codes.to_numpy()
        return np.mean(codes[NearestNeighbors(n_neighbors=15).fit(usages).kneighbors()[1]] == codes[:, None])

    assert alike("batch", batch_key="batch") < alike("batch") - 0.15
    assert alike("label", batch_key="batch") > 0.99


def test_a_dead_program_is_revived(planted, monkeypatch):
    adata = planted()
    adata.X.data[: adata.X.indptr[1]] *= 1e-4
    three = fitted(adata, 3, penalty=0.5)

    def three_programs_and_a_dead_one(*_):
        programs = np.vstack([three.varm["nmf"].T, np.zeros(60)])
        return Genes(programs, np.zeros((1, 60))), np.vstack([three.obsm["X_nmf"].T, dead_usages])

    # The first cell is too faint to pay the penalty of any loading.
    dead_usages = 300 * np.eye(300)[0]
    monkeypatch.setattr(SQUARED, "start", three_programs_and_a_dead_one)
    assert recovery(fitted(adata, penalty=0.5)) > 0.98
    monkeypatch.setattr("scfactor._models.nmf.squares._REVIVALS_PER_PROGRAM", 0)
    assert fitted(adata, penalty=0.5).uns["nmf"]["effective_rank"] == 3


@pytest.mark.parametrize(
    ("keywords", "rank"), [({"penalty": 1e6}, 0), ({"regularizer": "pairs", "pairs": [(0, 1)], "penalty": 1e6}, 4)]
)
def test_an_overwhelming_penalty_gives_a_valid_result(planted, stage, keywords, rank):
    with quiet("max_iter"):
        adata = fitted(planted(), max_iter=100, **keywords)
    assert adata.uns["nmf"]["effective_rank"] == rank
    assert np.all(np.diff(adata.uns["nmf"]["objective"]) <= 1e-12 * np.sum(dense(adata.X) ** 2))
    np.testing.assert_allclose(adata.obsm["X_nmf"].sum(axis=0), 300, rtol=1e-12)


@pytest.mark.parametrize(
    ("shape", "rank", "n_comps"), [((50, 20), 1, 3), ((50, 20), 3, 1), ((5, 4), 2, 4), ((3, 9), 2, 3)]
)
@pytest.mark.parametrize("keywords", [{}, {"penalty": 0.01}, {"regularizer": "tikhonov"}, {"n_restarts": 3}])
def test_small_and_overfitted_problems(planted, shape, rank, n_comps, keywords):
    with quiet("max_iter", "one gene"):
        adata = fitted(planted(*shape, rank, exact=True), n_comps, max_iter=200, **keywords)
    np.testing.assert_allclose(adata.obsm["X_nmf"].sum(axis=0), shape[0], rtol=1e-12)
    error = np.sum(residual_of(adata) ** 2) / np.sum(dense(adata.X) ** 2)
    assert adata.uns["nmf"]["relative_error"] == pytest.approx(error, abs=1e-6)
    assert error < (0.02 if n_comps >= rank else 0.6)


@pytest.mark.parametrize("constant", [0, 2])
def test_empty_cells_and_constant_genes_get_zeros(planted, stage, constant):
    adata = planted()
    adata.X = dense(adata.X)
    adata.X[:2], adata.X[:, 5] = 0, constant
    with pytest.warns(UserWarning, match="1 empty or constant genes.*; 2 cells"):
        result = fitted(adata, regularizer="pairs", pairs=[(0, 1)])
    assert not result.obsm["X_nmf"][:2].any()
    assert not result.varm["nmf"][5].any()
    np.testing.assert_allclose(result.obsm["X_nmf"].sum(axis=0), 300, rtol=1e-12)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_units_of_the_data_do_not_matter(planted, factor):
    adata = planted()
    rescaled = fitted(ad.AnnData(adata.X * factor), sparsity=0.6).obsm["X_nmf"]
    np.testing.assert_allclose(rescaled, fitted(adata, sparsity=0.6).obsm["X_nmf"], atol=1e-3)


def test_restarts_tell_real_programs_from_surplus_ones(planted, stage):
    right = fitted(planted(), n_restarts=5)
    assert right.uns["nmf"]["stability"].min() > 0.9
    assert recovery(right) > 0.99
    with pytest.warns(UserWarning, match="of the 8 programs did not recur"), quiet("one gene"):
        surplus = fitted(planted(), 8, n_restarts=5, tol=1e-4, scale=True)
    assert [bar.get_height() for bar in sf.pl.stability(surplus, show=False).patches] == list(
        surplus.uns["nmf"]["stability"]
    )


def test_select_rank_finds_programs_of_very_unequal_size():
    random, sizes = np.random.default_rng(0), np.array([60, 28, 7, 3, 2]) / 100
    programs = (0.3 + 4 * (random.random((5, 150)) < 0.1)) * random.lognormal(0, 1, 150)
    usages = 0.85 * np.eye(5)[random.choice(5, 800, p=sizes)] + 0.15 * random.dirichlet(2 * sizes, 800)
    adata = ad.AnnData(random.poisson(usages @ programs).astype(np.float32))
    assert sf.tl.select_rank(adata, "nmf", scale=True, ranks=range(2, 9), n_restarts=4, progress=False) == 5
    with pytest.warns(UserWarning, match="chose 5, the smallest rank tried"):
        sf.tl.select_rank(adata, "nmf", scale=True, ranks=range(5, 11), n_restarts=3, progress=False)


@pytest.mark.parametrize("criterion", [None, "error"])
def test_select_rank_finds_the_planted_rank(planted, criterion):
    adata = planted(400, 80)
    assert sf.tl.select_rank(adata, "nmf", criterion=criterion, ranks=range(1, 8), n_restarts=4, progress=False) == 4
    table = adata.uns["nmf_rank"]["table"]
    assert np.all(np.diff(table["error"]) < 0)
    assert table["stability"][3] > 0.9 > table["stability"][6]


def test_select_rank_checks_its_keywords(planted):
    with pytest.raises(TypeError, match="Did you mean 'batch_key'"):
        sf.tl.select_rank(planted(), "nmf", batchkey="batch")
    with pytest.raises(ValueError, match="n_restarts must be an integer of at least 2"):
        sf.tl.select_rank(planted(), "nmf", n_restarts=1)


def test_threads_files_and_dask_agree(planted, stage, tmp_path):
    adata, keywords = planted(700, batch_effect=2), {"batch_key": "batch", "penalty": 0.2}
    expected = fitted(adata, n_jobs=1, **keywords).obsm["X_nmf"]
    np.testing.assert_array_equal(fitted(adata, n_jobs=3, **keywords).obsm["X_nmf"], expected)
    backed = ad.read_h5ad(write(adata, tmp_path / "cells.h5ad"), backed="r")
    np.testing.assert_array_equal(fitted(backed, **keywords).obsm["X_nmf"], expected)
    backed.file.close()
    adata.X = da.from_array(dense(adata.X), chunks=(130, -1))
    np.testing.assert_allclose(fitted(adata, **keywords).obsm["X_nmf"], expected, atol=1e-6)


def test_a_large_fit_makes_few_passes(planted, monkeypatch):
    passes, map_reduce = [], LocalSource.map_reduce

    def counted(source, *arguments, **keywords):
        passes.append(source.n_rows)
        return map_reduce(source, *arguments, **keywords)

    monkeypatch.setattr(LocalSource, "map_reduce", counted)
    adata = fitted(planted(25_000, 40))
    assert recovery(adata) > 0.99
    assert passes.count(25_000) == 1 + adata.uns["nmf"]["n_iter"] <= 10


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n_comps": 61}, "above the size"),
        ({"regularizer": "tikonov"}, "Did you mean 'tikhonov'"),
        ({"penalty": 1, "sparsity": 0.5}, "only one of"),
        ({"sparsity": 1}, "below 1"),
        ({"penalty": -1}, "penalty must be"),
        ({"alpha": 0}, "alpha must be"),
        ({"regularizer": "tikhonov", "sparsity": 0.5}, "needs regularizer='l1'"),
        ({"regularizer": "tikhonov", "gamma": np.eye(5)}, "each of the 60 genes"),
        ({"regularizer": "tikhonov", "gene_graph": -np.eye(60)}, "no negative weight"),
        ({"gamma": np.eye(60)}, "belongs to regularizer='tikhonov'"),
        ({"regularizer": "pairs"}, "needs `pairs`"),
        ({"regularizer": "pairs", "pairs": [(0, 4)]}, "from 0 to 3"),
        ({"regularizer": ElasticNet()}, "needs a `penalty`"),
        ({"init": "svd"}, "Unknown init"),
    ],
)
def test_bad_keywords(planted, keywords, message):
    with pytest.raises(ValueError, match=message):
        fitted(planted(), **keywords)


@pytest.mark.parametrize(("value", "message"), [(-1, "non-negative"), (np.nan, "NaN"), (np.inf, "infinite")])
def test_bad_values_leave_the_object_alone(planted, value, message):
    adata = planted()
    adata.X.data[7] = value
    with pytest.raises(ValueError, match=message):
        sf.tl.nmf_regularized(adata, 4)
    assert "nmf" not in adata.uns


@pytest.mark.parametrize("case", CASES)
def test_projecting_the_training_cells_returns_their_usages(planted, stage, case):
    reference = fitted(planted(batch_effect=2), **CASES[case][0])
    query = planted(batch_effect=2)[::-2, ::-1].copy()
    sf.tl.project(query, reference)
    expected = reference.obsm["X_nmf"][::-2]
    np.testing.assert_allclose(query.obsm["X_nmf"], expected, atol=1e-8 * expected.max())


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_a_fit_projects_from_a_file(planted, tmp_path, ending):
    reference, query = fitted(planted(), batch_key="batch", scale=True, sparsity=0.6, n_restarts=2), planted()
    sf.tl.project(query, round_trip(reference, tmp_path / f"fit.{ending}"))
    np.testing.assert_allclose(query.obsm["X_nmf"], reference.obsm["X_nmf"], atol=1e-8)


def test_absent_genes_are_missing_and_not_zero(planted):
    reference, query = fitted(planted(n_genes=200), penalty=0.5), planted(n_genes=200)[:, :100].copy()
    with pytest.warns(UserWarning, match="100 of the 200 genes"):
        sf.tl.project(query, reference)
    np.testing.assert_allclose(query.obsm["X_nmf"].mean(axis=0), 1, atol=0.05)


@pytest.mark.parametrize("held", [10**6, 100])
def test_an_unseen_batch_gets_its_baseline(planted, monkeypatch, held):
    monkeypatch.setattr("scfactor._models.nmf.mapping.SAMPLE_CELLS", held)
    reference = fitted(planted(600, batch_effect=8), batch_key="batch", penalty=0.1, tol=1e-10)
    query = planted(600, batch_effect=8)
    query.obs["batch"] = query.obs["batch"].cat.rename_categories({"c": "new"})
    sf.tl.project(query, reference)
    differences = np.abs(query.obsm["X_nmf"] - reference.obsm["X_nmf"])
    assert differences[query.obs["batch"] != "new"].max() < 1e-8
    assert differences.max() < (2e-3 if held > 600 else 0.1)
    assert list(query.uns["nmf"]["new_batches"]) == ["new"]
