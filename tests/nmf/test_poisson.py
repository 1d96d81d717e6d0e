import anndata as ad
import dask.array as da
import grid_support
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from sklearn.decomposition import NMF
from support import dense, round_trip, write

import scfactor as sf
from scfactor._engine.block import as_block
from scfactor._models.nmf.poisson import solve_cells


def fitted(adata, n_comps=4, **keywords):
    return sf.tl.nmf_regularized(adata, n_comps, loss="kl", copy=True, progress=False, **keywords)


def means_of(adata):
    means = adata.obsm["X_nmf"] @ adata.varm["nmf"].T + 1e-12
    return means * adata.varm["nmf_scalings"].T[adata.obs["batch"].cat.codes] if "nmf_scalings" in adata.varm else means


@given(seed=st.integers(0, 1000), rank=st.integers(1, 5))
def test_a_cell_reaches_scipys_minimum(seed, rank):
    random = np.random.default_rng(seed)
    factors = random.exponential(size=(20, rank)) * (random.random((20, rank)) < 0.6) + 1e-3
    counts = random.poisson(factors @ random.exponential(size=rank))

    def loss(usages):
        return special.kl_div(counts, factors @ usages + 1e-12).sum()

    found = solve_cells(as_block(counts[None]), factors, factors.sum(axis=0)[None], 1000, 1e-9)[0][0]
    assert loss(found) <= optimize.minimize(loss, np.ones(rank), bounds=[(0, None)] * rank).fun + 1e-6


def test_the_loss_is_as_low_as_scikit_learns(planted, stage):
    adata = fitted(planted())
    peer = NMF(4, beta_loss="kullback-leibler", solver="mu", init="nndsvda", tol=1e-6, max_iter=5000).fit(adata.X)
    counts, info = dense(adata.X), adata.uns["nmf"]
    loss = special.kl_div(counts, means_of(adata)).sum()
    assert loss <= 1.001 * peer.reconstruction_err_**2 / 2
    assert info["objective"][-1] == pytest.approx(loss, rel=1e-6)
    assert np.all(np.diff(info["objective"]) <= 0)
    null = special.kl_div(counts, np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()).sum()
    assert info["relative_error"] == pytest.approx(loss / null, rel=1e-4)
    np.testing.assert_allclose(adata.obsm["X_nmf"].mean(axis=0), 1)


@pytest.mark.parametrize("keywords", [{}, {"penalty": 0.5}, {"batch_key": "batch", "alpha": 1.0}], ids=str)
def test_kkt_conditions_and_projection(planted, stage, keywords):
    adata = fitted(planted(), tol=1e-9, **keywords)
    usages, programs, counts = adata.obsm["X_nmf"], adata.varm["nmf"], dense(adata.X)
    scalings = means_of(adata) / (usages @ programs.T + 1e-12)
    gradient = (scalings - counts * scalings / means_of(adata)).T @ usages / usages.sum(axis=0)
    knees = 0.1 * np.minimum(counts.mean(axis=0), np.median(counts.mean(axis=0)))[:, None] / 4
    gradient += keywords.get("penalty", 0) / (1 + programs / knees)
    assert np.abs(gradient[programs > 0]).max() < 0.01
    assert gradient.min() > -0.01
    np.testing.assert_allclose(sf.tl.project(adata, adata, copy=True).obsm["X_nmf"], usages, atol=1e-3 * usages.max())


def test_sparsity_is_met(planted, stage):
    assert (fitted(planted(), sparsity=0.65).varm["nmf"] == 0).mean() == pytest.approx(0.65, abs=0.02)


@pytest.mark.parametrize("share", [0.1, 0.35, 0.5])
def test_the_penalty_settles_where_one_zero_is_a_large_step(share):
    info = fitted(grid_support.cells(), 3, sparsity=share, batch_key="batch").uns["nmf"]
    assert info["converged"]
    assert info["sparsity"] == pytest.approx(share, abs=0.02)


def test_batch_scalings_are_recovered_in_the_fit_and_in_new_cells(planted):
    adata, random = planted(900, exact=True), np.random.default_rng(0)
    effects, codes = random.lognormal(0, 0.5, (3, 60)), adata.obs["batch"].cat.codes.to_numpy()
    adata.X = random.poisson(dense(adata.X) * effects[codes]).astype(np.float32)
    reference, query = fitted(adata[codes < 2], batch_key="batch"), adata[codes == 2].copy()
    found = np.log(reference.varm["nmf_scalings"])
    assert np.corrcoef(found[:, 0] - found[:, 1], np.log(effects[0] / effects[1]))[0, 1] > 0.95
    sf.tl.project(query, reference)
    assert np.corrcoef(query.obsm["truth"].T, query.obsm["X_nmf"].T)[:4, 4:].max(axis=1).min() > 0.95


def test_restarts_and_rank(planted):
    assert fitted(planted(), n_restarts=4).uns["nmf"]["stability"].min() > 0.9
    assert sf.tl.select_rank(planted(), "nmf", loss="kl", ranks=range(2, 7), n_restarts=4, progress=False) == 4


def test_threads_files_and_dask_agree(planted, stage, tmp_path):
    adata = planted()
    expected = round_trip(fitted(adata, n_jobs=1), tmp_path / "fit.zarr").obsm["X_nmf"]
    backed = ad.read_h5ad(write(adata, tmp_path / "cells.h5ad"), backed="r")
    sf.tl.nmf_regularized(backed, 4, loss="kl", n_jobs=3)
    backed.file.close()
    np.testing.assert_array_equal(backed.obsm["X_nmf"], expected)
    adata.X = da.from_array(dense(adata.X), chunks=(70, -1))
    np.testing.assert_allclose(fitted(adata).obsm["X_nmf"], expected, atol=1e-3)


def test_empty_cells_and_genes_that_the_sample_lacks(planted, stage):
    adata = planted()
    adata.X = dense(adata.X)
    adata.X[:, :10], adata.X[0] = np.eye(300, 10, -1), 0
    with pytest.warns(UserWarning, match="1 cells"):
        adata = fitted(adata)
    assert not adata.obsm["X_nmf"][0].any()
    np.testing.assert_allclose(means_of(adata).sum(axis=0), adata.X.sum(axis=0), rtol=0.05)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"scale": True}, "Leave out scale"), ({"regularizer": "tikhonov"}, "L1"), ({"sparsity": 0.9}, "at most 0.75")],
)
def test_what_does_not_go_with_counts(planted, keywords, message):
    with pytest.raises(ValueError, match=message):
        fitted(planted(), **keywords)


@pytest.mark.filterwarnings("ignore:.*(rank tried|did not recur)")
@pytest.mark.parametrize("keywords", [{"loss": "kl", "sparsity": 0.6}, {"regularizer": "pairs", "pairs": [(0, 2)]}])
def test_rank_selection_begins_at_the_first_rank_that_the_keywords_allow(planted, keywords):
    adata = planted(40, 10)
    sf.tl.select_rank(adata, "nmf", n_restarts=2, max_iter=20, progress=False, **keywords)
    assert adata.uns["nmf_rank"]["table"]["rank"].tolist() == [3, 4, 5]
