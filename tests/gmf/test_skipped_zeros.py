"""Fits whose sweeps skip the zeros of the light genes, against exact ones and against the counts."""

import tracemalloc
from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from gmf_support import means, poisson_deviance, purity, typed_counts
from scipy.special import xlogy
from sklearn.neighbors import NearestNeighbors
from support import dense, quiet, write

import scfactor as sf
from scfactor._models.gmf.fitting import fit
from scfactor._models.gmf.kernels import sweep
from scfactor._models.gmf.kernels.heavy import Weighting

OPTIONS = {"batch_key": "batch", "penalty": 20}


@pytest.fixture(scope="module")
def sparse_counts():
    return typed_counts([[300, 300, 100, 10]] * 2, n_genes=1200, depth=200)


def fitted(adata, **options):
    with quiet("absent from", "empty or constant"):
        sf.tl.gmf(adata, 6, **OPTIONS | options)
    return adata


@pytest.mark.parametrize(("family", "alpha"), [("poisson", None), ("nb", 0.05)])
def test_the_objective_is_near_the_exact_solvers_and_the_deviance_is_exact(family, alpha, sparse_counts, monkeypatch):
    expansions, block_sums = [], sweep.block_sums
    monkeypatch.setattr(sweep, "block_sums", lambda *a, **k: expansions.append(1) or block_sums(*a, **k))
    exact = fitted(sparse_counts.copy(), family=family, dispersion=alpha, tol=1e-6)
    assert not expansions
    quick = fitted(sparse_counts.copy(), family=family, dispersion=alpha)
    assert expansions
    assert quick.uns["gmf"]["objective"][-1] < 1.001 * exact.uns["gmf"]["objective"][-1]
    seen = quick.var["gmf_dispersion"].to_numpy() > 0
    y, mean = dense(quick.X)[:, seen], means(quick)[:, seen]
    rest = y - mean if alpha is None else (y + 1 / alpha) * np.log((1 + alpha * y) / (1 + alpha * mean))
    np.testing.assert_allclose(quick.obs["gmf_deviance"], 2 * np.sum(xlogy(y, y / mean) - rest, axis=1), rtol=1e-3)
    found, wanted = (purity(each.obsm["X_gmf"], each.obs["type"]).mean() for each in (quick, exact))
    assert found > wanted - 0.01


@pytest.mark.parametrize("alpha", [1.0, 3.0])
def test_overdispersed_wide_counts_keep_few_genes_exact_and_reach_the_exact_solvers_fit(alpha, monkeypatch):
    counts = sf.datasets.simulate(700, 2000, library_size=600, overdispersion=alpha)
    exact = fitted(counts.copy(), solver="airwls")
    n_exact, step_cells = [], sweep.step_cells
    monkeypatch.setattr(
        sweep, "step_cells", lambda *a: n_exact.append(a[0].n_cols * (a[0].n_rows > 99)) or step_cells(*a)
    )
    quick = fitted(counts.copy())
    assert 0 < max(n_exact[-12:]) < 400
    found, wanted = (each.var["gmf_dispersion"].median() for each in (quick, exact))
    assert found == pytest.approx(wanted, rel=0.05)
    alike = fitted(counts, dispersion=np.maximum(exact.var["gmf_dispersion"], 1e-4))
    assert alike.uns["gmf"]["objective"][-1] < 1.001 * exact.uns["gmf"]["objective"][-1]


def test_a_shift_of_the_objective_that_moves_no_parameter_is_no_reason_for_exact_sweeps(sparse_counts, monkeypatch):
    by_count, seen, turns_exact = Weighting.by_count.fget, [], fit.turns_exact
    monkeypatch.setattr(fit, "turns_exact", lambda *a: seen.append(a[2]) or turns_exact(*a))
    fitted(sparse_counts.copy(), dispersion=1.0)
    monkeypatch.setattr(Weighting, "by_count", property(lambda weighting: by_count(weighting) + 0.2))
    fitted(sparse_counts.copy(), dispersion=1.0)
    assert 0 < seen[0] < 0.005
    assert seen[1] == pytest.approx(seen[0], abs=0.002)


def test_no_rare_gene_is_fitted_far_above_its_counts_in_an_extreme_cell():
    adata = ad.read_h5ad(Path(__file__).parents[2] / "data" / "kang_pbmc.h5ad")
    adata = adata[:, adata.X.getnnz(axis=0) > 2].copy()
    sf.tl.gmf(adata, 30, mask_var=None)
    assert (means(adata).sum(axis=0) / dense(adata.X).sum(axis=0)).max() < 2.5


@pytest.mark.parametrize("seed", [3, 6])
def test_the_markers_of_a_rare_population_are_not_taken_for_overdispersion(seed):
    rng, is_rare = np.random.default_rng(seed), np.arange(4000) < 16
    logs = rng.normal(-2.5, 1.3, 6000) + rng.normal(size=(5, 6000)) * (rng.random((5, 6000)) < 0.1)
    mean = np.exp(logs[rng.integers(5, size=4000) * ~is_rare])
    mean[:, :12] = np.where(is_rare, 20, 0.05)[:, None]
    adata = ad.AnnData(rng.poisson(rng.gamma(0.5, 2 * mean * rng.lognormal(0, 0.5, (4000, 1)))).astype(np.float32))
    with quiet("empty or constant"):
        sf.tl.gmf(adata, 30)
    neighbours = NearestNeighbors(n_neighbors=10).fit(adata.obsm["X_gmf"]).kneighbors()[1]
    assert is_rare[neighbours[is_rare]].mean() > 0.85


def test_files_dask_and_threads_agree(sparse_counts, tmp_path):
    expected = fitted(sparse_counts.copy(), n_jobs=1)
    np.testing.assert_array_equal(fitted(sparse_counts.copy(), n_jobs=3).obsm["X_gmf"], expected.obsm["X_gmf"])
    backed = ad.read_h5ad(write(sparse_counts.copy(), tmp_path / "counts.h5ad"), backed="r")
    lazy = ad.AnnData(da.from_array(dense(sparse_counts.X), chunks=(333, -1)), obs=sparse_counts.obs)
    for adata in (backed, lazy):
        np.testing.assert_allclose(fitted(adata).obsm["gmf_scores"], expected.obsm["gmf_scores"], atol=1e-2)
    backed.file.close()


@pytest.mark.parametrize("init", ["glm_svd_pearson", "ols_svd", "random"])
def test_every_start_ends_alike(init, sparse_counts):
    found, wanted = (fitted(sparse_counts.copy(), init=name, family="poisson") for name in (init, "glm_svd"))
    assert found.uns["gmf"]["objective"][-1] == pytest.approx(wanted.uns["gmf"]["objective"][-1], rel=2e-3)


def test_projecting_the_fitted_cells_finds_them_again(sparse_counts):
    reference = fitted(sparse_counts.copy())
    query = sf.tl.project(sparse_counts, reference, copy=True)
    for name in ("gmf_scores", "X_gmf"):
        assert np.linalg.norm(query.obsm[name] - reference.obsm[name]) < 0.03 * np.linalg.norm(reference.obsm[name])


def test_a_sample_of_the_genes_keeps_the_embeddings_distances(sparse_counts, monkeypatch):
    from scipy.spatial.distance import pdist

    whole = fitted(sparse_counts.copy())
    monkeypatch.setattr("scfactor._models.gmf.embedding.profiles._AFFORDABLE_ENTRIES", 0)
    sampled = fitted(sparse_counts.copy())
    assert len(sampled.uns["gmf"]["projection"]["embedding"]["profiles"]["weights"]) < 850
    assert np.corrcoef(*(pdist(each.obsm["X_gmf"][::5]) for each in (whole, sampled)))[0, 1] > 0.98


def test_many_small_batches_cost_little_memory_and_leave_the_dispersion_alone():
    adata = typed_counts([[3500, 3500]], n_genes=800, depth=150)
    peaks, dispersions = [], []
    fitted(adata)  # takes any compilation
    for n_batches in (10, 500):
        adata.obs["batch"] = np.arange(adata.n_obs) % n_batches
        tracemalloc.start()
        fitted(adata, n_jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        dispersions.append(adata.var["gmf_dispersion"].median())
    # One float32 array of batches × anchors × genes would take 17 times the room of the effects.
    assert peaks[1] - peaks[0] < 12 * 8 * 500 * 800
    assert max(dispersions) < 0.05


def test_the_deviances_are_within_their_bound_after_stages():
    adata = fitted(typed_counts([[3000, 2000, 980, 20]] * 2, n_genes=800, depth=150), family="poisson")
    assert len(set(adata.uns["gmf"]["history"]["n_cells"])) > 1
    seen = adata.var["gmf_dispersion"].to_numpy() > 0
    exact = poisson_deviance(dense(adata.X)[:, seen], means(adata)[:, seen]).sum(axis=1)
    np.testing.assert_allclose(adata.obs["gmf_deviance"], exact, rtol=0, atol=2)
    assert adata.uns["gmf"]["deviance"] == pytest.approx(exact.sum(), rel=2e-4)
