"""Files larger than memory, and dask: `python benchmarks/scale.py FOLDER [PART ...]`.

The simulated files are written to FOLDER once and kept: about 14 GB.
Memory is read from /proc, so this needs Linux.
"""

import shutil
import sys
from functools import partial
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
from common import alone, backed, enlarged, pca_seconds, peak_megabytes, report, seconds
from scipy import sparse
from scipy.special import xlogy

import scfactor as sf
from scfactor._engine import BlockSource

SHARED = {"batch_key": "batch", "progress": False}
FITS = {
    "gmf": partial(sf.tl.gmf, n_comps=10, family="poisson", penalty=10, **SHARED),
    "sparse_pca": partial(sf.tl.sparse_pca, n_comps=10, **SHARED),
    "ebcd": partial(sf.tl.ebcd, n_comps=10, **SHARED),
    "nmf_regularized": partial(sf.tl.nmf_regularized, n_comps=10, **SHARED),
}
ATLAS = {"n_genes": 2000, "n_batches": 100, "n_types": 20, "n_gradients": 15, "library_size": 300, "overdispersion": 0}
ATLAS_FIT = partial(sf.tl.gmf, n_comps=30, **SHARED)


def counts_file(folder: Path, n_cells: int, n_genes: int = 500, **options: float) -> Path:
    path = folder / f"counts_{n_cells}x{n_genes}.h5ad"
    if not path.exists():
        sf.datasets.simulate(n_cells, n_genes, path=path, **(options or {"overdispersion": 0, "n_gradients": 6}))
    return path


def file_for(name: str, folder: Path, n_cells: int) -> Path:
    """Counts for `gmf`, and their log1p for the others."""
    counts = counts_file(folder, n_cells)
    path = counts if name == "gmf" else counts.with_name(counts.name.replace("counts", "logs"))
    if not path.exists():
        with h5py.File(shutil.copy(counts, path), "r+") as file:
            values = file["X/data"]
            for at in range(0, len(values), 2**24):
                values[at : at + 2**24] = np.log1p(values[at : at + 2**24])
    return path


def million(folder: Path) -> None:
    path = folder / "enlarged_1000000.h5ad"
    if not path.exists():
        enlarged(1_000_000).write_h5ad(path)
    elapsed, gigabytes = alone(ATLAS_FIT, path)
    pca = pca_seconds(enlarged(100_000), 30, repeats=1)
    note = f"{elapsed:.1f} s, {pca:.1f} s; a file of {path.stat().st_size / 1e9:.1f} GB"
    report("1 million × 2,000, over PCA of 100,000 cells", elapsed / pca, at_most=6, note=note)
    report("  peak RSS, GB", gigabytes, at_most=1.5)


def peaks(folder: Path) -> None:
    """50,000 cells of 20 types, each with about 5,000 of 200,000 peaks."""
    path, rng, n_peaks = folder / "peaks.h5ad", np.random.default_rng(0), 200_000
    if not path.exists():
        usual, parts = rng.lognormal(0, 1, n_peaks), []
        for _ in range(20):
            shares = np.cumsum(usual * np.where(rng.random(n_peaks) < 0.05, 5, 1))
            cells = np.repeat(np.arange(2500), (5000 * rng.lognormal(0, 0.3, 2500)).astype(int))
            hits = np.searchsorted(shares, shares[-1] * rng.random(len(cells)))
            parts.append(sparse.csr_matrix((np.ones(len(cells), np.float32), (cells, hits)), (2500, n_peaks)))
        ad.AnnData(sparse.vstack(parts, "csr"), obs={"batch": np.arange(50_000) % 2}).write_h5ad(path)
    elapsed, gigabytes = alone(ATLAS_FIT, path)
    note = f"{elapsed:.0f} s; a file of {path.stat().st_size / 1e9:.1f} GB"
    report("50,000 × 200,000: peak RSS, GB", gigabytes, at_most=4, note=note)


def growth(name: str, folder: Path) -> None:
    fit, times, peaks = FITS[name], [], []
    for n_cells in (100_000, 1_000_000):
        adata = backed(file_for(name, folder, n_cells))
        peaks.append(peak_megabytes(partial(fit, adata)))
        times.append(seconds(partial(fit, adata), 1, warm_up=False))
    stored = sum(values.nbytes for values in adata.obsm.values())
    stored += adata.obs.filter(like=name.removesuffix("_regularized")).memory_usage(index=False).sum()
    note = f"{times[0]:.2f} s, {times[1]:.2f} s"
    report(f"{name}: time for 1 million cells over 100,000", times[1] / times[0], at_most=10, note=note)
    note = f"peaks of {peaks[0]:.0f} and {peaks[1]:.0f} MB; the result has {stored / n_cells:.0f} bytes a cell"
    report("  bytes for each further cell", (peaks[1] - peaks[0]) / 0.9, note=note)


def cluster(folder: Path) -> None:
    from distributed import Client, LocalCluster

    path, fit = counts_file(folder, 1_300_000), FITS["gmf"]
    small = counts_file(folder, 100_000)
    fit(backed(small))
    threads = seconds(partial(fit, backed(path), n_jobs=2), 1, warm_up=False)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as workers, Client(workers):
        fit(ad.experimental.read_lazy(small))
        elapsed = seconds(partial(fit, ad.experimental.read_lazy(path)), 1, warm_up=False)
    report("two workers over two threads", elapsed / threads, at_most=2, note=f"{elapsed:.1f} s, {threads:.1f} s")


def order(folder: Path) -> None:
    """A fifth of the molecules is held out, and predicted from a file in each order."""
    rng, adata = np.random.default_rng(0), sf.datasets.simulate(60_000, **ATLAS)
    held_out = adata.X.copy()
    held_out.data = rng.binomial(held_out.data.astype(int), 0.2).astype(np.float32)
    adata.X = adata.X - held_out
    tested = np.arange(0, adata.n_obs, 6)
    counts, deviances = held_out[tested].toarray(), []
    for cells in (np.arange(adata.n_obs), rng.permutation(adata.n_obs)):
        adata[cells].write_h5ad(path := folder / "order.h5ad")
        fitted = backed(path)
        ATLAS_FIT(fitted)
        means = sf.get.fitted(fitted, cells=adata.obs_names[tested]).to_numpy(float) / 4 + 1e-12
        deviances.append(2 * np.mean(xlogy(counts, counts / means) - counts + means))
        fitted.file.close()
        path.unlink()
    note = "{:.5f} and {:.5f} an entry".format(*deviances)
    report(
        "held-out deviance, sorted against shuffled, %",
        100 * abs(deviances[0] / deviances[1] - 1),
        at_most=0.5,
        note=note,
    )


def passes(folder: Path, n_cells: int = 100_000) -> None:
    """Passes over all cells, the bytes a cell that the costliest sends and returns, and the cells sampled."""
    log: list[int] = []
    sampled: list[int] = []
    map_reduce, gather = BlockSource.map_reduce, BlockSource.gather

    def counted(source, function, shared=None, rows=None, out=None):
        found = map_reduce(source, function, shared, rows, out)
        if source.n_rows == n_cells:
            arrays = [*(rows or {}).values(), *found.values()]
            log.append(sum(array.nbytes for array in arrays if getattr(array, "shape", ())[:1] == (n_cells,)))
        return found

    def counted_gather(source, cells):
        sampled.append(len(cells) * (source.n_rows == n_cells))
        return gather(source, cells)

    def count(what, function, *arguments, **keywords):
        log.clear()
        sampled.clear()
        function(*arguments, **keywords)
        report(
            f"passes of {what}", len(log), note=f"{max(log) // n_cells} bytes a cell; {sum(sampled):,} cells sampled"
        )

    BlockSource.map_reduce, BlockSource.gather = counted, counted_gather
    try:
        for name, fit in FITS.items():
            adata = backed(file_for(name, folder, n_cells))
            count(name, fit, adata)
            count("  project", sf.tl.project, adata, adata, key_added="again", progress=False)
            count("  select_rank", sf.tl.select_rank, adata, name, progress=False)
        count("map_programs", sf.tl.map_programs, adata, sf.get.loadings(adata, "nmf"), progress=False)
        adata = backed(counts_file(folder, n_cells))
        count("gmf with its defaults", sf.tl.gmf, adata, **SHARED)
        count("deviant_genes", sf.pp.deviant_genes, adata, 100, **SHARED)
    finally:
        BlockSource.map_reduce, BlockSource.gather = map_reduce, gather


PARTS = {"million": million, "peaks": peaks, **{f"growth_{name}": partial(growth, name) for name in FITS}}
PARTS |= {"cluster": cluster, "order": order, "passes": passes}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PARTS):
        raise SystemExit(f"{__doc__}\nThe parts are: {', '.join(PARTS)}.")
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
