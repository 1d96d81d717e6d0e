import threading

import anndata as ad
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import write
from threadpoolctl import threadpool_info

from scfactor._engine import GroupSums, Partial, Runtime, open_source
from scfactor._engine.block import as_block
from scfactor._engine.hashing import uniform
from scfactor._engine.readers import RowSubset
from scfactor._engine.simd import fast_exp, fast_log
from scfactor._engine.summary import summarize


def elementwise(function, values):
    @numba.njit
    def loop(x):
        out = np.empty_like(x)
        for i in range(len(x)):
            out[i] = function(x[i])
        return out

    return loop(values)


def test_exp_matches_numpy():
    x = np.linspace(-80, 80, 200_001, dtype=np.float32)
    error = np.abs(elementwise(fast_exp, x) / np.exp(x.astype(float)) - 1)
    assert error[np.abs(x) < 12].max() < 1e-6
    assert error.max() < 5e-6
    assert np.isfinite(elementwise(fast_exp, np.array([-np.inf, -1e9, 1e9, np.inf], np.float32))).all()


def test_log_matches_numpy():
    x = np.geomspace(1e-35, 1e35, 200_001).astype(np.float32)
    np.testing.assert_allclose(elementwise(fast_log, x), np.log(x.astype(float)), rtol=3e-7, atol=1e-7)


@given(st.integers(0, 2**31), st.integers(1, 30), st.integers(1, 30), st.sampled_from(["csr", "csc", "dense"]))
def test_any_matrix_gives_the_canonical_block(seed, n_rows, n_cols, form):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(0, 2 * n_cols, n_rows)
    parts = (
        rng.integers(0, 4, lengths.sum()),
        rng.integers(0, n_cols, lengths.sum()),
        np.r_[0, lengths.cumsum()],
    )
    messy = sparse.csr_array(parts, shape=(n_rows, n_cols))
    columns = np.flatnonzero(rng.random(n_cols) < 0.7)
    expected = sparse.csr_array(messy.toarray()[:, columns].astype(np.float32))
    block = as_block(messy.toarray() if form == "dense" else messy.asformat(form), columns)
    for found, wanted in zip(block.csr, (expected.indptr, expected.indices, expected.data), strict=True):
        np.testing.assert_array_equal(found, wanted)
    assert [part.dtype for part in block.csr] == [np.int64, np.int32, np.float32]


def test_indices_out_of_range_are_an_error():
    matrix = sparse.csr_array(np.eye(3))
    matrix.indices[1] = 7
    with pytest.raises(ValueError, match="damaged"):
        as_block(matrix)


def totals(block, rows, factor):
    values = block.to_matrix().toarray() * factor
    groups, local = np.unique(rows["group"], return_inverse=True)
    by_group = np.eye(len(groups))[local].T @ values
    cells = {"cells": values.sum(axis=1), "index": block.start + np.arange(block.n_rows)}
    return Partial({"genes": values.sum(axis=0), "groups": GroupSums(groups, by_group, 5)}, cells)


@pytest.mark.parametrize("form", ["csr", "dense", "backed", "backed_dense", "subset", "dask", "dask_dense"])
def test_every_source_gives_the_same_pass(form, tmp_path):
    import dask.array as da

    rng = np.random.default_rng(0)
    values = rng.poisson(0.5, (1500, 40)).astype(np.float32)
    matrix = values if form.endswith("dense") else sparse.csr_matrix(values)
    if form.startswith("dask"):
        matrix = da.from_array(matrix, chunks=((1, 700, 0, 20, 779), (25, 15)), asarray=False)
    elif form.startswith(("backed", "subset")):
        backed = ad.read_h5ad(write(ad.AnnData(matrix), tmp_path / "x.h5ad"), backed="r")
        matrix = backed.X
    if form == "subset":
        rows = rng.integers(0, 1500, 1500)
        matrix, values = RowSubset(matrix, rows), values[rows]
    columns, group = np.arange(1, 40, 2), np.sort(rng.integers(0, 5, 1500))
    with Runtime(n_jobs=2) as runtime:
        source = open_source(matrix, runtime, columns)
        found = source.map_reduce(totals, 2.0, {"group": group})
        sample = source.gather(np.array([0, 3, 702, 1499]))
    np.testing.assert_array_equal(sample.to_matrix().toarray(), values[[0, 3, 702, 1499]][:, columns])
    values = 2 * values[:, columns]
    np.testing.assert_array_equal(found["genes"], values.sum(axis=0))
    np.testing.assert_array_equal(found["cells"], values.sum(axis=1))
    np.testing.assert_array_equal(found["index"], np.arange(1500))
    np.testing.assert_array_equal(found["groups"], np.eye(5)[group].T @ values)


def test_summary_matches_numpy():
    values = np.random.default_rng(0).poisson(1.0, (700, 6)).astype(np.float32)
    values[:, 0], values[:, 1], values[3, 2], values[4, 3], values[5, 4] = 0, 2, np.nan, -0.5, np.inf
    with Runtime() as runtime:
        summary = summarize(open_source(values, runtime), np.arange(700) % 2, 2)
    finite = np.where(np.isfinite(values), values, 0)
    np.testing.assert_allclose(summary.batch_sums, [finite[::2].sum(axis=0), finite[1::2].sum(axis=0)])
    np.testing.assert_allclose(summary.gene_squares, (finite**2).sum(axis=0))
    np.testing.assert_allclose(summary.cell_sums, finite.sum(axis=1))
    assert summary.constant_genes.tolist() == [True, True, False, False, False, False]
    assert (summary.n_missing, summary.n_infinite, summary.n_negative, summary.n_fractional) == (1, 1, 1, 1)


def test_blas_threads_come_back_after_overlapping_calls():
    def blas_threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, first = blas_threads(), Runtime()
    first.__enter__()
    with Runtime():
        closer = threading.Thread(target=first.__exit__)
        closer.start()
        closer.join()
        assert set(blas_threads()) == {1}
    assert blas_threads() == before


def test_hashed_numbers_are_uniform_and_differ_by_seed():
    from scipy.stats import kstest

    first, second = uniform(np.arange(20_000), 0), uniform(np.arange(20_000), 1)
    assert kstest(first, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.03
