"""Dask arrays, on local schedulers and on a cluster of worker processes."""

import os
import shutil
import signal

import dask
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from large_support import FITS, annotated, assert_same_fit, contents, difference, fitted, read_lazy

import scfactor as sf
from scfactor._engine import Partial, Runtime, open_source
from scfactor._engine.runtime import Progress

CHUNKS = {"one": -1, "small": (197, -1), "uneven": ((1, 20_000, 0, 13, 9000, 4986), (7, 53))}


def chunked(adata, chunks, dense=False):
    return annotated(adata, da.from_array(adata.X.toarray() if dense else adata.X, chunks, asarray=False))


@pytest.mark.parametrize(("chunks", "dense"), [("one", False), ("small", False), ("uneven", False), ("uneven", True)])
@pytest.mark.parametrize("name", FITS)
def test_any_chunks_agree_with_memory(name, chunks, dense, inputs, expected):
    assert_same_fit(name, fitted(name, chunked(inputs[name], CHUNKS[chunks], dense)), expected[name])


def test_the_bits_do_not_depend_on_the_scheduler(counts):
    with dask.config.set(scheduler="synchronous"):
        wanted = fitted("gmf", chunked(counts, 5000))
    assert_same_fit("gmf", fitted("gmf", chunked(counts, 5000), n_jobs=2), wanted, exactly=True)


def test_a_pass_may_be_sent_in_several_graphs(counts, expected, monkeypatch):
    monkeypatch.setattr("scfactor._engine.dask_source._GRAPH_BYTES", 2**19)
    assert_same_fit("gmf", fitted("gmf", chunked(counts, 5000)), expected["gmf"])


@pytest.mark.parametrize(("lazy_x", "lazy_weights"), [(True, True), (True, False), (False, True)])
def test_a_layer_of_weights_travels_with_the_blocks(lazy_x, lazy_weights, counts):
    weights = np.random.default_rng(0).integers(0, 3, counts.shape).astype(np.float32)
    wanted, found = counts.copy(), chunked(counts, 5000) if lazy_x else counts.copy()
    wanted.layers["w"], found.layers["w"] = weights, da.from_array(weights, (7000, 25)) if lazy_weights else weights
    assert_same_fit("gmf", fitted("gmf", found, weights="w"), fitted("gmf", wanted, weights="w"))


def test_sgd_is_refused_where_it_would_fetch_the_matrix(counts, monkeypatch):
    monkeypatch.setattr("scfactor._models.gmf.fitting.sgd.DENSE_ENTRIES", 2**19)
    with pytest.raises(ValueError, match="solver='auto'"):
        fitted("gmf", chunked(counts, 5000), solver="sgd")


@pytest.mark.parametrize(("name", "form"), [*((name, "plain") for name in FITS), ("gmf", "zarr"), ("ebcd", "dense")])
def test_a_cluster_agrees_with_memory(name, form, cluster, files, expected):
    assert_same_fit(name, fitted(name, read_lazy(files(name, form))), expected[name])


def test_scanpy_normalises_lazily_on_the_workers(cluster, files, counts):
    lazy, in_memory = read_lazy(files("gmf")), counts.copy()
    lazy = annotated(counts, lazy.X)
    for adata in (lazy, in_memory):
        sc.pp.normalize_total(adata, target_sum=100)
        sc.pp.log1p(adata)
    assert isinstance(lazy.X, da.Array)
    assert_same_fit("ebcd", fitted("ebcd", lazy), fitted("ebcd", in_memory))


def test_a_persisted_array_is_used_where_it_lies(cluster, files, expected, tmp_path):
    path = shutil.copy(files("gmf"), tmp_path)
    matrix = cluster.persist(read_lazy(path).X)
    cluster.gather(cluster.map(lambda _: None, cluster.futures_of(matrix)))
    os.remove(path)
    assert_same_fit("gmf", fitted("gmf", annotated(expected["gmf"], matrix)), expected["gmf"])


def test_the_other_tools_run_on_a_cluster(cluster, files, counts, expected):
    lazy, in_memory = read_lazy(files("gmf")), counts.copy()
    assert sf.tl.select_rank(lazy) == sf.tl.select_rank(in_memory)
    for adata in (lazy, in_memory):
        sf.tl.project(adata, expected["gmf"])
        sf.tl.map_programs(adata, sf.get.loadings(expected["nmf"]))
        sf.pp.deviant_genes(adata, 20)
    np.testing.assert_array_equal(lazy.var["highly_variable"], in_memory.var["highly_variable"])
    for key in ("X_gmf", "X_programs"):
        assert difference(lazy.obsm[key], in_memory.obsm[key]) < 1e-3


@pytest.mark.parametrize("transformed", [False, True])
def test_blocks_stay_on_the_workers(transformed, cluster, files):
    def where(block, rows, shared):
        return Partial({"processes": [os.getpid()]}, {"total": rows["wide"].sum(axis=1) + shared.sum()})

    matrix = read_lazy(files("gmf")).X
    # Both are above the size at which dask warns of a large graph.
    wide, shared = np.ones((matrix.shape[0], 50)), np.ones(2_000_000)
    with Runtime() as runtime:
        found = open_source(matrix * 2 if transformed else matrix, runtime).map_reduce(where, shared, {"wide": wide})
    assert set(found["processes"]) <= set(cluster.run(os.getpid).values())
    assert np.all(found["total"] == 2_000_050)


def test_the_client_fetches_only_a_sample(cluster, files, counts, monkeypatch):
    fetched, gather = [], cluster.gather

    def recording(futures, **keywords):
        parcels = gather(futures, **keywords)
        sums = [parcel.value for parcel in parcels if isinstance(getattr(parcel, "value", None), dict)]
        fetched.extend(block.n_rows for own in sums for block in own.get("blocks", ()))
        return parcels

    monkeypatch.setattr(cluster, "gather", recording)
    fitted("gmf", read_lazy(files("gmf")))
    assert 0 < sum(fetched) <= 4200


@pytest.mark.parametrize("scheduler", ["threads", "cluster"])
def test_progress_moves_within_a_pass(scheduler, client, files, monkeypatch):
    visits = []
    monkeypatch.setattr(Progress, "visit", lambda _, n_cells: visits.append(n_cells))
    with dask.config.set(scheduler=client if scheduler == "cluster" else scheduler), Runtime() as runtime:
        open_source(read_lazy(files("gmf")).X * 2, runtime).map_reduce(lambda *_: Partial())
    assert sum(visits) == 34_000
    assert max(visits) <= 7000


@pytest.mark.parametrize("transformed", [False, True])
def test_a_truncated_file_is_an_error_on_a_cluster(transformed, cluster, files, counts, tmp_path):
    path = shutil.copy(files("gmf"), tmp_path)
    matrix = read_lazy(path).X
    adata = annotated(counts, matrix * 2 if transformed else matrix)
    before = contents(adata)
    os.truncate(path, os.path.getsize(path) // 2)
    with pytest.raises(OSError, match="truncated or damaged"):
        fitted("gmf", adata)
    assert contents(adata) == before


def test_an_interrupted_fit_leaves_nothing_behind(cluster, files, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    adata = read_lazy(files("gmf"))
    before = contents(adata)
    monkeypatch.setattr(Progress, "visit", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted("gmf", adata)
    assert contents(adata) == before
    cluster.run(os.getpid)  # the client drops futures on its event loop, which this waits for
    assert not [key for key in cluster.futures if "scfactor" in str(key)]


def test_a_fit_survives_a_worker_killed_halfway(cluster, files, monkeypatch):
    visits, visit = [], Progress.visit
    workers, last_visit = set(cluster.run(os.getpid).values()), None

    def counting(progress, n_cells):
        visits.append(n_cells)
        if len(visits) == last_visit:
            os.kill(min(workers), signal.SIGKILL)
        visit(progress, n_cells)

    def on_sweeps_of_all_cells(progress, n_cells):
        (counting if progress._label.startswith("all cells") else visit)(progress, n_cells)

    monkeypatch.setattr(Progress, "visit", on_sweeps_of_all_cells)
    wanted = fitted("gmf", read_lazy(files("gmf")))
    # Each sweep has five tasks and a total, so this is early in one.
    last_visit = len(visits) + len(visits) // 12 * 6 + 1
    found = fitted("gmf", read_lazy(files("gmf")))
    # The later tests need both workers.
    cluster.wait_for_workers(2, timeout=120)
    assert min(workers) not in cluster.run(os.getpid).values()
    assert_same_fit("gmf", found, wanted, exactly=True)
