"""The calls that analysts make, each over the time of scanpy's PCA recipe on the same counts.

python benchmarks/typical.py [JOB ...] [from_disk] [memory_of_batches]

A job is one row of `JOBS`. Compilation is left out; `gmf_speed.py compilation` measures it.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import anndata as ad
import numpy as np
from common import alone, beside_pca, enlarged, load, pca_seconds, peak_megabytes, report, run_parts, variable

import scfactor as sf

POISSON = partial(sf.tl.gmf, n_comps=10, family="poisson", penalty=10, batch_key="batch", progress=False)


def gmf(adata: ad.AnnData) -> None:
    sf.tl.gmf(adata, 30, batch_key="batch" if "batch" in adata.obs else None, progress=False)


class Job(NamedTuple):
    counts: Callable[[], ad.AnnData]
    at_most: float | None
    call: Callable[[ad.AnnData], object] = gmf
    rank: int = 30
    """Of the PCA."""


def in_batches(n_batches: int) -> ad.AnnData:
    adata = enlarged(100_000)
    adata.obs["batch"] = (np.arange(adata.n_obs) * n_batches // adata.n_obs).astype(str)
    return adata


JOBS = {
    "1000_batches": Job(partial(in_batches, 1000), 1.5),
    "poisson": Job(partial(load, "timing/sim_100k"), 1.5, POISSON, 10),
    "100k": Job(partial(enlarged, 100_000), 0.5),
    "20k": Job(partial(enlarged, 20_000), 1.2),
    "20k_deep": Job(partial(enlarged, 20_000, deepening=10), 1.2),
    "all_genes": Job(lambda: ad.AnnData(load("labelled/pbmc_facs").X), 2),
    "atac": Job(partial(variable, "cortex_atac"), 4),
    "pbmc_facs": Job(partial(variable, "labelled/pbmc_facs"), 3.5),
    "cortex_snare": Job(partial(variable, "labelled/cortex_snare"), 3),
    "overdispersed": Job(partial(sf.datasets.simulate, 20_000, 20_000, library_size=3000, overdispersion=2), None),
}


def timing(name: str) -> Callable[[], None]:
    def measure() -> None:
        job = JOBS[name]
        adata = job.counts()
        pca, time = beside_pca(adata, job.rank, partial(job.call, adata), repeats=3)
        report(f"{name} {adata.shape}: time / PCA", time / pca, at_most=job.at_most, note=f"{time:.2f} s, {pca:.2f} s")

    measure.__name__ = name
    return measure


def from_disk() -> None:
    """The job "poisson" with 13 times the cells, in a file of 0.9 GB."""
    adata = load("timing/sim_100k")
    with tempfile.TemporaryDirectory() as folder:
        ad.concat([adata] * 13, index_unique="-").write_h5ad(path := Path(folder) / "counts.h5ad")
        time, gigabytes = alone(POISSON, path)
    pca = pca_seconds(adata, 10)
    report("1.3 million cells from disk / PCA of 100,000", time / pca, at_most=17, note=f"{time:.1f} s, {pca:.2f} s")
    report("  peak RSS, GB", gigabytes, at_most=1)


def memory_of_batches() -> None:
    gmf(enlarged(8000))
    few, many = (peak_megabytes(partial(gmf, in_batches(count))) for count in (10, 1000))
    effects = 8 * 1000 * 2000 / 1e6
    note = f"{many:.0f} MB, of which the effects are {effects:.0f}; {few:.0f} MB"
    report("peak memory of 1,000 batches, beside their effects / of 10", (many - effects) / few, at_most=2, note=note)


if __name__ == "__main__":
    run_parts(*map(timing, JOBS), from_disk, memory_of_batches)
