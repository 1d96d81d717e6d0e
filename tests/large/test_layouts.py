"""Files and graphs that a fast path must recognise or leave alone."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import anndata as ad
import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from dask.blockwise import optimize_blockwise
from large_support import read_lazy
from scipy import sparse
from support import quiet, write

import scfactor as sf
from scfactor._engine import stored_arrays

VALUES = np.random.default_rng(0).poisson(np.linspace(0.2, 3, 12), (900, 12)).astype(np.float32)


def deviances(adata):
    sf.pp.deviant_genes(adata)
    return np.asarray(adata.var["deviance"])


def assert_reads_as(adata, values):
    np.testing.assert_allclose(deviances(adata), deviances(ad.AnnData(values)), rtol=1e-9)


@pytest.fixture
def path(tmp_path):
    return write(ad.AnnData(sparse.csr_matrix(VALUES)), tmp_path / "counts.h5ad")


@pytest.mark.parametrize("compression", [None, "gzip"])
@pytest.mark.parametrize("maxshape", [(900, None), (None, 12), (None, None)], ids=str)
def test_every_kind_of_chunk_index(maxshape, compression, path):
    with h5py.File(path, "r+", libver="latest") as file:
        del file["X"]
        options = {"chunks": (50, 12), "maxshape": maxshape, "compression": compression}
        ad.io.write_elem(file, "X", VALUES, dataset_kwargs=options)
    assert_reads_as(ad.read_h5ad(path, backed="r"), VALUES)


def test_a_fast_path_that_reads_otherwise_than_h5py_is_not_taken(path, monkeypatch):
    with h5py.File(path) as file:
        assert type(stored_arrays.stored_array(file["X/data"])) is not stored_arrays.StoredArray
    offsets = stored_arrays._chunk_offsets
    monkeypatch.setattr(stored_arrays, "_chunk_offsets", lambda array: [at + 4 for at in offsets(array)])
    assert_reads_as(ad.read_h5ad(path, backed="r"), VALUES)


def test_attributes_of_fixed_length(path):
    with h5py.File(path, "r+") as file:
        file["X"].attrs["encoding-type"] = np.bytes_("csr_matrix")
    assert_reads_as(ad.read_h5ad(path, backed="r"), VALUES)


def test_a_file_without_x_is_not_damaged(tmp_path):
    adata = ad.read_h5ad(
        write(ad.AnnData(layers={"umis": VALUES}, shape=VALUES.shape), tmp_path / "a.h5ad"), backed="r"
    )
    with pytest.raises(ValueError, match=r"X is None.*umis"):
        deviances(adata)


def in_small_chunks(values, path):
    write(ad.AnnData(sparse.csr_matrix(values)), path)
    shutil.rmtree(path / "X")
    (path / ".zmetadata").unlink(missing_ok=True)
    with quiet("onsolidated", "zarr"):
        group = zarr.open_group(path, mode="r+", **({"use_consolidated": False} if zarr.__version__ >= "3" else {}))
        ad.io.write_elem(group, "X", sparse.csr_matrix(values), dataset_kwargs={"chunks": (200,)})
    return ad.AnnData(ad.experimental.read_elem_lazy(group["X"]))


@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize("part", ["indptr", "indices", "data"])
def test_a_lost_first_chunk_is_an_error(part, transformed, tmp_path):
    adata = in_small_chunks(VALUES, tmp_path / "a.zarr")
    next(file for file in (tmp_path / "a.zarr" / "X" / part).rglob("0") if file.is_file()).unlink()
    adata.X = adata.X * 2 if transformed else adata.X
    with pytest.raises((OSError, ValueError), match="damaged"):
        deviances(adata)


def test_many_empty_cells_at_the_top_are_no_damage(tmp_path):
    values = VALUES * (np.arange(900) >= 450)[:, None]
    assert_reads_as(in_small_chunks(values, tmp_path / "a.zarr"), values)


def test_a_fused_graph_keeps_its_transformation(path):
    adata = read_lazy(path)
    tripled = adata.X * 3
    graph = optimize_blockwise(tripled.dask, keys=list(dask.core.flatten(tripled.__dask_keys__())))
    adata.X = da.Array(graph, tripled.name, tripled.chunks, meta=tripled._meta)
    assert_reads_as(adata, 3 * VALUES)


def test_an_executor_as_the_scheduler():
    with ThreadPoolExecutor(2) as pool, dask.config.set(scheduler=pool):
        assert_reads_as(ad.AnnData(da.from_array(VALUES, (200, -1))), VALUES)


@pytest.mark.parametrize("is_view", [False, True])
def test_saving_a_copy_leaves_the_original_on_its_file(is_view, path, tmp_path):
    original = ad.read_h5ad(path, backed="r+")
    copy = sf.pp.deviant_genes(original[:500] if is_view else original, copy=True)
    write(copy, tmp_path / "copy.h5ad")
    assert original.filename == path
    original.obs["note"] = 1
    write(original, path)
    for each in (original, copy):
        each.file.close()
    assert "deviance" in ad.read_h5ad(tmp_path / "copy.h5ad").var
    assert "note" in ad.read_h5ad(path).obs
