"""Backed files and `read_lazy`, without a cluster."""

import hashlib
import os
import shutil
import subprocess
import sys

import anndata as ad
import numpy as np
import pytest
from large_support import FITS, assert_same_fit, contents, difference, fitted, read_lazy
from support import CHILD_SECONDS, round_trip, write

import scfactor as sf


def backed(path):
    return ad.read_h5ad(path, backed="r")


FORMS = [(backed, form) for form in ("plain", "gzip", "dense", "dense_gzip")]
FORMS += [(read_lazy, form) for form in ("plain", "dense", "zarr")]


@pytest.mark.parametrize(("read", "form"), FORMS)
@pytest.mark.parametrize("name", FITS)
def test_a_file_gives_the_bits_of_memory(name, read, form, files, expected):
    assert_same_fit(name, fitted(name, read(files(name, form))), expected[name], exactly=True)


@pytest.mark.parametrize("name", FITS)
def test_dense_zarr_agrees_with_memory(name, files, expected):
    assert_same_fit(name, fitted(name, read_lazy(files(name, "dense_zarr"))), expected[name])


VIEWS = {
    "slice": np.s_[500:9000:2, :],
    "mask": (np.arange(34_000) % 7 == 0, slice(5, 50)),
    "shuffled": np.ix_(*(np.random.default_rng(0).permutation(n)[:size] for n, size in ((34_000, 3000), (60, 45)))),
}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("read", [backed, read_lazy])
@pytest.mark.parametrize("name", ["gmf", "nmf"])
def test_a_view_is_fitted_and_its_parent_left_alone(name, read, view, files, inputs):
    index = tuple(np.ravel(part) if isinstance(part, np.ndarray) else part for part in VIEWS[view])
    parent = read(files(name))
    before = contents(parent)
    found, wanted = fitted(name, parent[index], 2), fitted(name, inputs[name][index].copy(), 2)
    # A backed view is read in the file's order of genes, which gives a fit other random numbers.
    assert difference(found.varm[name], wanted.varm[name]) < (0.1 if view == "shuffled" else 1e-3)
    assert difference(sf.get.scores(found, name), sf.get.scores(wanted, name)) < (0.1 if view == "shuffled" else 1e-3)
    assert contents(parent) == before


@pytest.mark.parametrize("read", [backed, read_lazy])
@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_refitted_read_and_projected(name, read, files, expected, inputs, tmp_path):
    path = files(name)
    digest = hashlib.sha256(path.read_bytes()).digest()
    adata, wanted = fitted(name, fitted(name, read(path), 2)), expected[name]
    assert contents(adata)[2:] == contents(wanted)[2:]
    for get in (sf.get.loadings, sf.get.top_genes):
        np.testing.assert_array_equal(get(adata, name), get(wanted, name))
    if name == "gmf":
        for get in (sf.get.fitted, sf.get.residuals):
            np.testing.assert_array_equal(get(adata, cells=[33_000, 5]), get(wanted, cells=[33_000, 5]))
    projected = sf.tl.project(inputs[name], wanted, copy=True).obsm[f"X_{name}"]
    for reference in (adata, read(write(wanted, tmp_path / "fit.h5ad"))):
        query = sf.tl.project(read(path), reference, copy=True)
        np.testing.assert_array_equal(query.obsm[f"X_{name}"], projected)
    assert hashlib.sha256(path.read_bytes()).digest() == digest


@pytest.mark.parametrize("read", [backed, read_lazy])
@pytest.mark.parametrize("name", FITS)
def test_a_fit_that_is_in_the_file_is_replaced(name, read, expected, tmp_path):
    adata = read(write(expected[name], tmp_path / "fit.h5ad"))
    assert sf.get.scores(adata, name).shape == (34_000, 3)
    fitted(name, adata, 2)
    assert sf.get.scores(adata, name).shape == (34_000, 2)
    assert sf.get.loadings(adata, name).shape[1] == 2


@pytest.mark.parametrize("read", [backed, read_lazy])
@pytest.mark.parametrize("cells", [slice(None), slice(100, 5000)])
def test_results_are_saved_without_the_matrix(read, cells, files, tmp_path):
    """The recipe in docs/large_data.md."""
    adata = read(files("gmf"))
    adata = fitted("gmf", adata if cells == slice(None) else adata[cells])
    obs, var = (frame.to_memory() if read is read_lazy else frame.copy() for frame in (adata.obs, adata.var))
    results = ad.AnnData(obs=obs, var=var, obsm=dict(adata.obsm), varm=dict(adata.varm), uns={"gmf": adata.uns["gmf"]})
    results = round_trip(results, tmp_path / "results.h5ad")
    np.testing.assert_array_equal(sf.get.fitted(results, cells=[7]), sf.get.fitted(adata, cells=[7]))


@pytest.mark.parametrize(("read", "form"), [(backed, "gzip"), (read_lazy, "zarr")])
def test_the_other_tools_stream(read, form, files, inputs, expected):
    for name, adata in inputs.items():
        method, keywords = FITS[name].__name__, {"ranks": [2, 3]} if name == "nmf" else {}
        on_disk, in_memory = read(files(name, form)), adata.copy()
        assert sf.tl.select_rank(on_disk, method, **keywords) == sf.tl.select_rank(in_memory, method, **keywords)
    on_disk, in_memory = read(files("gmf", form)), inputs["gmf"].copy()
    for adata in (on_disk, in_memory):
        sf.pp.deviant_genes(adata, 20, batch_key="batch")
        sf.tl.map_programs(adata, sf.get.loadings(expected["nmf"]))
    np.testing.assert_array_equal(on_disk.var["highly_variable"], in_memory.var["highly_variable"])
    np.testing.assert_array_equal(on_disk.obsm["X_programs"], in_memory.obsm["X_programs"])


@pytest.mark.parametrize(("read", "form"), [(backed, "csc"), (read_lazy, "csc"), (read_lazy, "csc_zarr")])
def test_a_file_by_gene_is_refused_with_the_way_to_convert_it(read, form, files):
    with pytest.raises(ValueError, match=r"CSC.*tocsr"):
        sf.tl.gmf(read(files("gmf", form)))


def doubled(path):
    adata = read_lazy(path)
    adata.X = adata.X * 2
    return adata


@pytest.mark.parametrize("form", ["plain", "gzip", "dense", "dense_gzip"])
@pytest.mark.parametrize("read", [backed, read_lazy, doubled])
def test_a_file_cut_short_after_opening_is_an_error(read, form, files, tmp_path):
    path = shutil.copy(files("gmf", form), tmp_path)
    adata = read(path)
    before = contents(adata)
    os.truncate(path, os.path.getsize(path) // 3)
    with pytest.raises(OSError, match="truncated"):
        sf.tl.gmf(adata, 2, mask_var=None)
    assert contents(adata) == before


@pytest.mark.parametrize("fault", ["cut", "gone"])
@pytest.mark.parametrize("read", [read_lazy, doubled])
def test_a_damaged_zarr_chunk_is_an_error(read, fault, files, tmp_path):
    path = shutil.copytree(files("gmf", "zarr"), tmp_path / "copy.zarr")
    chunk = next(file for file in (path / "X" / "data").rglob("0") if file.is_file())
    chunk.unlink() if fault == "gone" else os.truncate(chunk, chunk.stat().st_size // 2)
    adata = read(path)
    before = contents(adata)
    with pytest.raises(OSError, match="truncated or damaged"):
        sf.tl.gmf(adata, 2)
    assert contents(adata) == before


def test_sgd_streams_a_file_in_parts(files, counts, monkeypatch):
    monkeypatch.setattr("scfactor._models.gmf.fitting.sgd.DENSE_ENTRIES", 2**19)
    keywords = {"family": "poisson", "penalty": 5}
    found = fitted("gmf", backed(files("gmf", "gzip")), solver="sgd", **keywords)
    assert_same_fit("gmf", found, fitted("gmf", counts.copy(), solver="sgd", **keywords), exactly=True)
    best = fitted("gmf", counts.copy(), **keywords).uns["gmf"]["objective"][-1]
    assert found.uns["gmf"]["objective"][-1] == pytest.approx(best, rel=5e-3)


def test_backed_files_need_no_dask(files):
    script = f"""
import sys
sys.modules.update(dask=None, distributed=None, xarray=None)
import anndata, scfactor
adata = anndata.read_h5ad({str(files("ebcd"))!r}, backed="r")
scfactor.tl.sparse_pca(adata, 2)
print(adata.obsm["X_sparse_pca"].shape)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=CHILD_SECONDS)
    assert done.stdout.strip() == "(34000, 2)", done.stderr
