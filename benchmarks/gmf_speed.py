"""The speed, fit and memory of `gmf`, each beside its peer. Compilation is left out, except by `compilation`.

python benchmarks/gmf_speed.py [large] [wide] [small] [peer] [selection] [compilation]

`wide` needs `harmonypy`, and `peer` needs `fastglmpca`, which brings torch.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

import anndata as ad
import numpy as np
from common import load, log_pca, peak_megabytes, report, run_parts, seconds, with_harmony

import scfactor as sf


def gmf(adata: ad.AnnData, n_comps: int, **options: object) -> Callable[[], object]:
    return lambda: sf.tl.gmf(adata, n_comps, progress=False, **options)


def in_turns(*functions: Callable[[], object], repeats: int = 5) -> list[float]:
    """Median times of calls that take turns, so that a slow spell of the machine hits them all."""
    times = [[seconds(function, 1, warm_up=False) for function in functions] for _ in range(repeats + 1)]
    return list(np.median(times[1:], axis=0))


def beside_pca(adata: ad.AnnData, n_comps: int, *functions: Callable[[], object], repeats: int = 5) -> list[float]:
    """The PCA's time, less that of its copy of the counts, and then those of `functions`."""
    copy, pca, *rest = in_turns(
        lambda: ad.AnnData(adata.X.copy()), lambda: log_pca(adata, n_comps), *functions, repeats=repeats
    )
    return [pca - copy, *rest]


def relative_deviance(adata: ad.AnnData, means: Callable[[slice], np.ndarray] | None = None) -> float:
    """The Poisson deviance of the fitted means over that of the grand mean, from the counts."""
    means = means or (lambda rows: sf.get.fitted(adata, cells=rows).to_numpy(float))
    grand_mean, fitted, null = adata.X.sum(dtype=float) / (adata.n_obs * adata.n_vars), 0.0, 0.0
    for first in range(0, adata.n_obs, 10_000):
        rows = slice(first, first + 10_000)
        counts, mean = adata.X[rows].tocoo().astype(float), means(rows)
        fitted += counts.data @ np.log(counts.data / mean[counts.row, counts.col]) - counts.data.sum() + mean.sum()
        null += counts.data @ np.log(counts.data / grand_mean)
    return fitted / null


def large() -> None:
    adata = load("timing/sim_100k")
    adata.obs["plate"] = np.random.default_rng(0).integers(200, size=adata.n_obs)
    poisson = {"family": "poisson", "penalty": 10, "batch_key": "batch"}
    runs = {
        "Poisson": (gmf(adata, 10, **poisson), 1.5),
        "Poisson, B1 (no embedding step)": (gmf(adata, 10, parametrization="B1", **poisson), None),
        "negative binomial": (gmf(adata, 10, **poisson | {"family": "nb"}), 3),
        "defaults": (gmf(adata, 10, batch_key="batch"), 3.5),
        "sgd": (gmf(adata, 10, solver="sgd", **poisson), 5),
    }
    others = (
        gmf(adata, 10, **poisson | {"batch_key": "plate"}),
        gmf(adata, 10, n_jobs=1, **poisson),
        gmf(adata, 10, n_jobs=2, **poisson),
    )
    pca, *times, plates, one, two = beside_pca(adata, 10, *(run for run, _ in runs.values()), *others)
    for (name, (_, target)), time in zip(runs.items(), times, strict=True):
        report(
            f"sim_100k, rank 10, {name}: time / PCA", time / pca, at_most=target, note=f"{time:.2f} s; PCA {pca:.2f} s"
        )
    report("200 batches / 3 batches", plates / times[0], at_most=1.5)
    report("one thread / two threads", one / two, at_least=1.7)
    for name, target in (("Poisson", 0.08), ("sgd", 0.081)):
        runs[name][0]()
        report(f"sim_100k, {name}: relative deviance", relative_deviance(adata), at_most=target)


def wide() -> None:
    adata = sf.datasets.simulate(100_000, 2000, n_types=10, n_gradients=20)
    run = gmf(adata, 30, family="poisson", batch_key="batch")
    gmf(adata[:7000].copy(), 3, family="poisson")()
    peer = seconds(lambda: with_harmony(log_pca(adata, 30).obsm["X_pca"], adata.obs), 1, warm_up=False)
    time = seconds(run, 1, warm_up=False)
    report(
        "100,000 × 2,000, rank 30: time / (PCA + Harmony)",
        time / peer,
        at_most=1,
        note=f"{time:.1f} s; peer {peer:.1f} s",
    )
    alone = seconds(gmf(adata, 30, family="poisson", batch_key="batch", n_jobs=1), 1, warm_up=False)
    report("one thread / two threads", alone / time, at_least=1.7)
    peak = peak_megabytes(run)
    results = sum(values.nbytes for name, values in adata.obsm.items() if "gmf" in name) / 1e6
    report("peak MB above the input and the results", peak - results, at_most=200)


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

    adata = load("timing/pbmc_facs_1000")
    ours = seconds(gmf(adata, 15, family="poisson", penalty=1))
    theirs = seconds(lambda: fastglmpca.poisson(adata.X, n_pcs=15, progress_bar=False), 1, warm_up=False)
    report(
        "pbmc_facs_1000, rank 15: fastglmpca / gmf",
        theirs / ours,
        at_least=15,
        note=f"{theirs:.1f} s; gmf {ours:.2f} s",
    )


def selection() -> None:
    top = 16
    for name in ("pbmc_facs_1000", "sim_100k"):
        adata = load(f"timing/{name}")
        options = {"family": "poisson", "batch_key": "batch" if "batch" in adata.obs else None}

        def cross_validate(adata: ad.AnnData = adata, options: dict = options) -> None:
            sf.tl.select_rank(adata, criterion="cv", ranks=range(2, top + 1, 2), progress=False, **options)

        single = seconds(gmf(adata, top, **options))
        report(
            f"{name}: five folds × 8 ranks / one fit at rank {top}",
            seconds(cross_validate, 1, False) / single,
            at_most=15,
        )


def compilation() -> None:
    script = (
        "import time, anndata, numpy as np, scfactor as sf\n"
        "counts = np.random.default_rng(0).poisson(1.0, (10_000, 100))\n"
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
    run_parts(large, wide, small, peer, selection, compilation)
