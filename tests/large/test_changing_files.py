"""Files that change while they are read, and zarr stores that lack a chunk."""

import os
import shutil
from contextlib import suppress

import anndata as ad
import dask.array as da
import h5py
import numpy as np
import pytest
from large_support import read_lazy
from scipy import sparse
from support import quiet, write

import scfactor as sf
from scfactor._engine import Partial, Runtime, open_source
from scfactor._engine.runtime import Progress

OLD = np.random.default_rng(0).poisson(1, (2000, 40)).astype(np.float32)
NEW = OLD[::-1].copy()
CHANGED = "overwritten, replaced"


def saved(values, folder, form, stem="cells"):
    adata = ad.AnnData(values if "dense" in form else sparse.csr_matrix(values))
    path = folder / f"{stem}.{'zarr' if 'zarr' in form else 'h5ad'}"
    return write(adata, path, **({"compression": "gzip"} if "gzip" in form else {}))


def overwrite(old, new):
    shutil.copytree(new, old, dirs_exist_ok=True) if old.is_dir() else old.write_bytes(new.read_bytes())


def replace(old, new):
    old.rename(old.with_suffix(".gone"))
    new.rename(old)


def touch(path):
    for file in [path, *path.rglob("*")]:
        os.utime(file, (1, 1))


def by_cell(block, _rows, _shared):
    return Partial(rows={"values": block.to_matrix().toarray()})


READS = {
    "backed": lambda path: ad.read_h5ad(path, backed="r"),
    "lazy": read_lazy,
    "computed": lambda path: ad.AnnData(read_lazy(path).X * 1),
}
FORMS = [("backed", form) for form in ("plain", "gzip", "dense")]
FORMS += [(read, form) for read in ("lazy", "computed") for form in ("plain", "dense", "zarr", "dense_zarr")]


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr("scfactor._engine.source._CACHE_BYTES", 0)


def passes_around(event, matrix, *, reopened=False):
    """What the second of two passes of one call sees."""
    with Runtime(n_jobs=1) as runtime:
        source = open_source(matrix, runtime)
        np.testing.assert_array_equal(source.map_reduce(by_cell)["values"], OLD)
        event()
        return (open_source(matrix, runtime) if reopened else source).map_reduce(by_cell)["values"]


@pytest.mark.parametrize("reopened", [False, True])
@pytest.mark.parametrize("change", [overwrite, replace])
@pytest.mark.parametrize(("read", "form"), FORMS)
def test_a_changed_file_is_an_error_or_stays_the_old_one(read, form, change, reopened, tmp_path):
    old, new = saved(OLD, tmp_path, form), saved(NEW, tmp_path, form, "new")
    adata = READS[read](old)
    keeps_handle = "zarr" not in form and (read == "backed" or (read == "lazy" and not reopened))
    if change is replace and keeps_handle:
        np.testing.assert_array_equal(passes_around(lambda: change(old, new), adata.X, reopened=reopened), OLD)
    else:
        with pytest.raises(OSError, match=CHANGED):
            passes_around(lambda: change(old, new), adata.X, reopened=reopened)


@pytest.mark.parametrize("change", [overwrite, replace])
@pytest.mark.parametrize("form", ["plain", "zarr"])
def test_a_file_that_changes_under_workers_is_an_error(form, change, cluster, tmp_path):
    old, new = saved(OLD, tmp_path, form), saved(NEW, tmp_path, form, "new")
    with pytest.raises(OSError, match=CHANGED):
        passes_around(lambda: change(old, new), read_lazy(old).X)


@pytest.mark.parametrize(("read", "form"), FORMS)
def test_touching_a_file_is_no_change(read, form, tmp_path):
    adata = READS[read](path := saved(OLD, tmp_path, form))
    np.testing.assert_array_equal(passes_around(lambda: touch(path), adata.X), OLD)


@pytest.mark.parametrize("form", ["plain", "zarr", "dense_zarr"])
def test_a_file_may_be_replaced_between_calls(form, tmp_path):
    old, new = saved(NEW, tmp_path, form), saved(OLD, tmp_path, form, "new")
    with Runtime(n_jobs=1) as runtime:
        open_source(read_lazy(old).X, runtime).map_reduce(by_cell)
    replace(old, new)
    np.testing.assert_array_equal(passes_around(lambda: None, read_lazy(old).X), OLD)


def test_a_lazy_object_whose_file_has_another_shape_by_now_is_refused(tmp_path):
    adata = read_lazy(old := saved(OLD, tmp_path, "plain"))
    replace(old, saved(np.vstack([NEW, OLD]), tmp_path, "plain", "new"))
    with pytest.raises(OSError, match=CHANGED):
        passes_around(lambda: None, adata.X)


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: da.from_array(x, chunks=500)])
@pytest.mark.parametrize("form", ["dense", "dense_gzip"])
def test_our_own_handle_may_write_anything_but_the_matrix(form, wrap, tmp_path):
    with h5py.File(saved(NEW, tmp_path, form), "r+") as file:

        def put(name, values):
            file.require_dataset(name, values.shape, values.dtype)[:] = values
            file.flush()

        file["X"][:] = OLD
        np.testing.assert_array_equal(passes_around(lambda: put("obsm/other", NEW), wrap(file["X"])), OLD)
        with pytest.raises(OSError, match=CHANGED):
            passes_around(lambda: put("X", NEW), wrap(file["X"]))


@pytest.mark.parametrize("kind", ["h5ad", "h5mu"])
def test_a_fit_whose_file_is_overwritten_stores_nothing(kind, tmp_path, monkeypatch):
    old, new = tmp_path / f"old.{kind}", tmp_path / f"new.{kind}"
    with quiet(""):
        import mudata

        for path, values in ((old, OLD), (new, NEW)):
            adata = ad.AnnData(sparse.csr_matrix(values))
            parts = {"rna": adata[:, :30].copy(), "prot": adata[:, 30:].copy()}
            (adata if kind == "h5ad" else mudata.MuData(parts)).write(path)
        adata = ad.read_h5ad(old, backed="r") if kind == "h5ad" else mudata.read_h5mu(old, backed=True)
    visits = iter(range(5, -1, -1))

    def visit(*_):
        with suppress(StopIteration):
            next(visits) or overwrite(old, new)

    monkeypatch.setattr(Progress, "visit", visit)
    with pytest.raises(OSError, match=CHANGED):
        sf.tl.gmf(adata, 2, n_jobs=1)
    assert "gmf" not in adata.uns


def dense_store(values, path):
    with quiet(""), ad.settings.override(auto_shard_zarr_v3=False):
        ad.AnnData(values).write_zarr(path, chunks=(500, 10))
    return path


@pytest.mark.parametrize("lost", [[1], [5], [13], [5, 9]])
def test_a_lost_chunk_of_a_dense_store_is_reported_once(lost, tmp_path):
    path = dense_store(OLD, tmp_path / "cells.zarr")
    chunks = sorted(file for file in (path / "X").rglob("[0-9]*") if file.is_file())
    for at in lost:
        chunks[at].unlink()
    with pytest.warns(UserWarning, match=r"lacks a chunk.*columns 10 to 19") as seen, Runtime(n_jobs=1) as runtime:
        [open_source(read_lazy(path).X, runtime).map_reduce(by_cell) for _ in range(2)]
    assert sum("lacks a chunk" in str(warning.message) for warning in seen) == 1


def test_true_zeros_that_fill_chunks_are_not_reported(tmp_path):
    values = OLD.copy()
    values[430:1620, 10:20] = 0  # a batch that lacks some genes
    values[:, 20:30] *= np.arange(2000)[:, None] % 900 == 0  # rare genes
    values[:, 30:] = 0
    with Runtime(n_jobs=1) as runtime:
        found = open_source(read_lazy(dense_store(values, tmp_path / "cells.zarr")).X, runtime).map_reduce(by_cell)
    np.testing.assert_array_equal(found["values"], values)
