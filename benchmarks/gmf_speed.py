"""The speed, fit and memory of `gmf`, each beside its peer. Compilation is left out, except by `compilation`.

python benchmarks/gmf_speed.py [deviance] [growth] [accuracy] [small] [peer] [compilation]

`typical.py` times the ordinary calls. `peer` needs PyPI's `fastglmpca`, a PyTorch port of the R package.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

import anndata as ad
import numpy as np
from common import beside_pca, enlarged, in_turns, load, log_pca, peak_megabytes, report, run_parts, seconds, variable
from scipy import sparse
from scipy.optimize import brentq
from sklearn.neighbors import NearestNeighbors
from typical import JOBS

import scfactor as sf

RANK = 30


def gmf(adata: ad.AnnData, n_comps: int | str, **options: object) -> Callable[[], object]:
    return lambda: sf.tl.gmf(adata, n_comps, progress=False, **options)


def default(adata: ad.AnnData, **options: object) -> Callable[[], object]:
    return gmf(adata, RANK, batch_key="batch" if "batch" in adata.obs else None, **options)


def relative_deviance(adata: ad.AnnData, means: Callable[[slice], np.ndarray] | None = None) -> float:
    """The Poisson deviance of the fitted means over that of the grand mean, from the counts."""
    means = means or (lambda rows: sf.get.fitted(adata, cells=rows).to_numpy(float))
    grand_mean, fitted, null = adata.X.sum(dtype=float) / (adata.n_obs * adata.n_vars), 0.0, 0.0
    for first in range(0, adata.n_obs, 2000):
        rows = slice(first, first + 2000)
        counts, mean = adata.X[rows].tocoo().astype(float), means(rows)
        fitted += counts.data @ np.log(counts.data / mean[counts.row, counts.col]) - counts.data.sum() + mean.sum()
        null += counts.data @ np.log(counts.data / grand_mean)
    return fitted / null


def pca_means(adata: ad.AnnData, n_comps: int) -> Callable[[slice], np.ndarray]:
    """The counts that log + PCA stands for: its reconstruction unlogged, kept above 0, and at each cell's total."""
    fit, totals = log_pca(adata, n_comps), np.asarray(adata.X.sum(axis=1), float)
    centre = np.asarray(fit.X.mean(axis=0), float).ravel()

    def means(rows: slice) -> np.ndarray:
        counts = np.maximum(np.expm1(fit.obsm["X_pca"][rows] @ fit.varm["PCs"].T + centre), 0.1 * centre + 1e-12)
        return counts * totals[rows] / counts.sum(axis=1, keepdims=True)

    return means


def deviance() -> None:
    """How much of the counts the default call explains, beside the PCA of the same rank."""
    for name in ("pbmc_facs", "cortex_snare", "20k", "100k", "all_genes", "atac"):
        adata = JOBS[name].counts()
        default(adata)()
        peer = relative_deviance(adata, pca_means(adata, RANK))
        report(f"{name} {adata.shape}: relative deviance", relative_deviance(adata), at_most=peer)


def with_ten_times_the_genes(adata: ad.AnnData) -> ad.AnnData:
    """Each molecule goes to one of ten copies of its gene. So many are dropped that the stored values stay as many."""
    counts, rng = adata.X.tocoo(), np.random.default_rng(0)
    kept = brentq(lambda share: 10 * np.mean(1 - (1 - share / 10) ** counts.data[::100]) - 1, 0, 1)
    molecules = rng.binomial(counts.data.astype(int), kept)
    cells, genes = np.repeat(counts.row, molecules), np.repeat(10 * counts.col, molecules)
    places = cells, genes + rng.integers(10, size=len(genes), dtype=np.int32)
    return ad.AnnData(sparse.csr_matrix((np.ones(len(cells), np.float32), places)), obs=adata.obs.copy())


def growth() -> None:
    """How the default call's time follows its options, on 100,000 cells."""
    adata = enlarged(100_000)
    wide = with_ten_times_the_genes(adata)
    adata.obs["plate"] = np.arange(adata.n_obs) // 500
    reference = sf.tl.gmf(adata, RANK, batch_key="batch", progress=False, copy=True)
    runs = {
        "ten times the genes": (default(wide), 3),
        "rank 50": (gmf(adata, 50, batch_key="batch"), 2),
        "n_comps='auto'": (gmf(adata, "auto", batch_key="batch"), 2),
        "one thread": (default(adata, n_jobs=1), None),
        "200 batches": (gmf(adata, RANK, batch_key="plate"), None),
        "projecting the same cells": (lambda: sf.tl.project(adata, reference, progress=False, copy=True), None),
    }
    usual, *times = in_turns(default(adata), *(run for run, _ in runs.values()), repeats=1)
    for (name, (_, target)), time in zip(runs.items(), times, strict=True):
        report(f"{name} / the default call", time / usual, at_most=target, note=f"{time:.1f} s, {usual:.1f} s")
    report("peak MB of the default call, results included", peak_megabytes(default(adata)))
    small = variable("labelled/pbmc_facs")
    usual, automatic = in_turns(default(small), gmf(small, "auto"), repeats=3)
    report("pbmc_facs: n_comps='auto' / the default call", automatic / usual, at_most=2)


def accuracy() -> None:
    """What skipping the zeros costs, against the exact solver at the same dispersions and penalty; and two seeds."""
    for name in ("pbmc_facs", "cortex_snare", "baron_human", "pdac", "pbmc3k", "cosmx_lung"):
        adata = variable(f"labelled/{name}")
        near = []
        for seed in (1, 0):
            default(adata, random_state=seed)()
            near.append(NearestNeighbors(n_neighbors=15).fit(adata.obsm["X_gmf"]).kneighbors_graph())
        report(f"{name}: neighbours that two seeds share", near[0].multiply(near[1]).sum() / near[0].sum())
        fixed = {"dispersion": np.maximum(adata.var["gmf_dispersion"], 1e-4), "penalty": adata.uns["gmf"]["penalty"]}
        objectives = []
        for solver in ("auto", "airwls"):
            default(adata, solver=solver, **fixed)()
            objectives.append(adata.uns["gmf"]["objective"][-1])
        report("  objective above the exact solver's, %", 100 * (objectives[0] / objectives[1] - 1))


def small() -> None:
    adata = load("timing/pbmc_facs_1000")
    targets = {"auto": 0.083, "airwls": 0.083, "newton": 0.084, "sgd": 0.085}
    runs = [gmf(adata, 15, family="poisson", penalty=1, solver=solver) for solver in targets]
    pca, *times = beside_pca(adata, 15, *runs, repeats=3)
    for (solver, target), run, time in zip(targets.items(), runs, times, strict=True):
        run()
        report(
            f"pbmc_facs_1000, rank 15, {solver}: time / PCA",
            time / pca,
            at_most=20,
            note=f"{time:.2f} s; PCA {pca:.2f} s",
        )
        report(f"pbmc_facs_1000, rank 15, {solver}: relative deviance", relative_deviance(adata), at_most=target)


def peer() -> None:
    import fastglmpca

    adata, models = load("timing/pbmc_facs_1000"), []
    ours = seconds(gmf(adata, 15, family="poisson", penalty=1))
    theirs = seconds(
        lambda: models.append(fastglmpca.poisson(adata.X, n_pcs=15, progress_bar=False, return_model=True)), 1, False
    )
    means = np.asarray(models[0].reconstruct_counts(), float)
    deviances = relative_deviance(adata, lambda rows: means[rows]), relative_deviance(adata)
    note = f"{theirs:.1f} s, gmf {ours:.2f} s; relative deviance {deviances[0]:.4f}, gmf {deviances[1]:.4f}"
    report("pbmc_facs_1000, rank 15: fastglmpca (PyTorch) / gmf", theirs / ours, at_least=15, note=note)


def compilation() -> None:
    script = (
        "import time, anndata, numpy as np, scfactor as sf\n"
        "counts = np.random.default_rng(0).poisson(0.1, (10_000, 1000))\n"
        "a = anndata.AnnData(counts, obs={'batch': np.arange(10_000) % 3}); t = [time.perf_counter()]\n"
        "for _ in range(2): sf.tl.gmf(a, 5, batch_key='batch', progress=False); t.append(time.perf_counter())\n"
        "print(2 * t[1] - t[0] - t[2])"
    )
    with tempfile.TemporaryDirectory() as cache:
        for what, target in (("first call ever", 30), ("first call of a later process", 2)):
            command = [sys.executable, "-W", "ignore", "-c", script]
            added = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, text=True)
            report(f"seconds added to the {what}", float(added), at_most=target)
    script = "import scanpy, time; t = time.perf_counter(); import scfactor; print(time.perf_counter() - t)"
    times = [float(subprocess.check_output([sys.executable, "-c", script], text=True)) for _ in range(5)]
    report("seconds that importing scfactor adds to scanpy", float(np.median(times)), at_most=0.3)


if __name__ == "__main__":
    run_parts(deviance, growth, accuracy, small, peer, compilation)
