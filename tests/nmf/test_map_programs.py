import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls
from support import dense, round_trip, write

import scfactor as sf


@pytest.fixture
def adata(planted):
    return planted()


@pytest.fixture
def table(adata):
    return pd.DataFrame(adata.varm["truth"].T, index=["T", "B/NK", "NA", "=1"], columns=adata.var_names.to_numpy())


def usages(adata, programs, **keywords):
    return sf.tl.map_programs(adata, programs, copy=True, **keywords).obsm["X_programs"]


@pytest.mark.parametrize("method", ["cd", "active_set"])
@pytest.mark.parametrize("scale", [False, True])
def test_matches_scipy(adata, table, method, scale):
    data = dense(adata.X).astype(float)
    data /= data.std(axis=0, ddof=1) if scale else 1
    expected, lengths = map(np.array, zip(*(nnls(table.to_numpy().T, cell) for cell in data), strict=True))
    sf.tl.map_programs(adata, table.iloc[:, ::-1], method=method, scale_genes=scale, normalize=False)
    np.testing.assert_allclose(adata.obsm["X_programs"], expected, atol=1e-8)
    np.testing.assert_allclose(adata.obs["programs_residual"], lengths, rtol=1e-8)
    np.testing.assert_allclose(adata.obs["programs_relative_residual"], lengths / np.linalg.norm(data, axis=1))
    shares = usages(adata, table, method=method, scale_genes=scale)
    np.testing.assert_allclose(shares * adata.obs[["programs_total"]].to_numpy(), expected, atol=1e-8)
    np.testing.assert_allclose(shares.sum(axis=1), 1)


def test_given_scales_make_a_subset_agree(adata, table):
    sf.tl.map_programs(adata, table)
    scales, expected = adata.var["programs_scale"], adata.obsm["X_programs"][:40]
    for given in ("programs_scale", scales, scales[::-1], scales.to_numpy()):
        np.testing.assert_allclose(usages(adata[:40], table, scale_genes=given), expected, atol=1e-12)
    assert np.abs(usages(adata[:40], table) - expected).max() > 1e-3
    with pytest.raises(ValueError, match="no positive number for 1 genes of the programs: 'Gene0'"):
        usages(adata, table, scale_genes=scales[1:])


def test_every_form_of_programs(adata, table, tmp_path):
    expected = usages(adata, table)
    sf.io.write_programs(table, tmp_path / "programs.tsv.gz")
    for programs in (table.T, tmp_path / "programs.tsv.gz", str(tmp_path / "programs.tsv.gz")):
        np.testing.assert_allclose(usages(adata, programs), expected, atol=1e-12)


@pytest.mark.parametrize("scale", [False, True])
def test_a_stored_fit_brings_its_scales_and_layer(adata, scale):
    adata.layers["roots"] = adata.X.sqrt()
    query = adata[:50].copy()
    sf.tl.nmf_regularized(adata, 4, scale=scale, layer="roots")
    np.testing.assert_allclose(usages(adata, "nmf", normalize=False), adata.obsm["X_nmf"], atol=1e-7)
    np.testing.assert_allclose(usages(query, adata, normalize=False), adata.obsm["X_nmf"][:50], atol=1e-7)


def test_names_case_repeats_and_coverage(adata, table):
    expected = usages(adata[:, 10:], table.iloc[:, 10:])
    adata.var["symbol"] = [f"other{j}" if j < 9 else name.upper() for j, name in enumerate(adata.var_names)]
    adata = adata[:, [*range(9), *range(10, 60), 9]].copy()
    adata.var.loc["Gene9", "symbol"] = "GENE10"
    with pytest.warns(UserWarning, match="10 of the 60 genes.*case is ignored.*1 repeated"):
        sf.tl.map_programs(adata, table, gene_symbols="symbol")
    np.testing.assert_allclose(adata.obsm["X_programs"], expected, atol=1e-12)
    np.testing.assert_allclose(adata.uns["programs"]["coverage"], table.iloc[:, 10:].sum(axis=1) / table.sum(axis=1))


def test_genes_without_a_value_are_left_out(adata, table):
    expected = usages(adata, table.iloc[:, 1:])
    table.iloc[2, 0] = np.nan
    with pytest.warns(UserWarning, match="1 genes have no value.*'Gene0'"):
        np.testing.assert_array_equal(usages(adata, table), expected)


def test_empty_cells_and_zero_programs_get_zeros(adata, table):
    adata.X = dense(adata.X)
    adata.X[0], adata.X[:, 0], table.iloc[1] = 0, 0, 0
    with pytest.warns(UserWarning, match="1 empty or constant genes.*; 1 cells"):
        found = usages(adata, table)
    assert np.isfinite(found).all()
    assert not found[0].any()
    assert not found[:, 1].any()


@pytest.mark.parametrize("method", ["cd", "active_set"])
def test_max_iter_warns(adata, table, method):
    with pytest.warns(sf.ConvergenceWarning, match="max_iter=1"):
        sf.tl.map_programs(adata, table, method=method, max_iter=1)
    assert not adata.uns["programs"]["converged"]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda table: table - 1, ValueError, "z-scores.*gene_spectra_score"),
        (lambda table: table.add_prefix("ENSG"), ValueError, "'ENSGGene0'.*query: 'Gene0'"),
        (lambda table: table.reset_index(), ValueError, "set_index"),
        (lambda table: table.iloc[[0, 0]], ValueError, "Repeated: 'T'"),
        (lambda table: table + np.inf, ValueError, "infinite"),
        (lambda table: table.iloc[:0], ValueError, "empty"),
        (lambda table: table.to_numpy(), TypeError, "DataFrame"),
        (lambda table: "nmf", FileNotFoundError, "neither a file nor a fit"),
    ],
)
def test_bad_programs(adata, table, change, error, message):
    with pytest.raises(error, match=message):
        sf.tl.map_programs(adata, change(table))
    assert "programs" not in adata.uns


def test_threads_files_and_dask_agree(adata, table, tmp_path):
    expected = usages(adata, table, n_jobs=1)
    np.testing.assert_array_equal(usages(adata, table, n_jobs=3), expected)
    backed = ad.read_h5ad(write(adata, tmp_path / "cells.h5ad"), backed="r")
    np.testing.assert_array_equal(usages(backed, table), expected)
    backed.file.close()
    adata.X = da.from_array(dense(adata.X), chunks=(70, -1))
    np.testing.assert_allclose(usages(adata, table), expected, atol=1e-10)


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_names_survive_a_file(adata, table, tmp_path, ending):
    sf.tl.map_programs(adata, table)
    assert list(round_trip(adata, tmp_path / f"a.{ending}").uns["programs"]["component_names"]) == list(table.index)
