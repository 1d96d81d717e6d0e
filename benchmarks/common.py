"""What the benchmark scripts share: data, the PCA peer, timing and the report."""

import multiprocessing
import os
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

import scfactor as sf

DATA = Path(os.environ.get("SCFACTOR_DATA", Path(__file__).parents[2] / "shared" / "data"))
warnings.simplefilter("ignore")


def load(name: str) -> ad.AnnData:
    path = DATA / f"{name}.h5ad"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set SCFACTOR_DATA to the folder that holds the benchmark data.")
    return ad.read_h5ad(path)


def variable(name: str) -> ad.AnnData:
    """The counts of the marked genes, and the batches."""
    adata = load(name)
    return ad.AnnData(adata[:, adata.var["highly_variable"]].X.copy(), obs=adata.obs.filter(["batch"]))


def cite_seq() -> tuple[ad.AnnData, ad.AnnData]:
    """The RNA and the proteins of `pbmc_cite`."""
    rna = load("labelled/pbmc_cite")
    return rna, ad.AnnData(rna.obsm.pop("protein").astype(np.float32))


def enlarged(n_cells: int, n_batches: int = 8, deepening: float = 1) -> ad.AnnData:
    """Poisson counts round the means of 30 like cells of `pbmc_facs`, with depths and batches, sorted by batch."""
    real, rng = load("labelled/pbmc_facs"), np.random.default_rng(0)
    real = real[:, real.var["highly_variable"]].copy()
    graph = NearestNeighbors(n_neighbors=30).fit(log_pca(real, 30).obsm["X_pca"]).kneighbors_graph()
    profiles = (graph @ real.X).toarray() / 30 + 0.02 * np.asarray(real.X.mean(axis=0))
    batch, effects = np.arange(n_cells) * n_batches // n_cells, rng.lognormal(0, 0.2, (n_batches, real.n_vars))
    origin, depth = rng.integers(real.n_obs, size=n_cells), deepening * rng.lognormal(0, 0.3, (n_cells, 1))
    parts = [
        sparse.csr_matrix(rng.poisson(profiles[origin[rows]] * effects[batch[rows]] * depth[rows]), dtype=np.float32)
        for rows in np.array_split(np.arange(n_cells), n_cells // 5000 + 1)
    ]
    adata = ad.AnnData(sparse.vstack(parts, "csr"))
    adata.obs["batch"], adata.obs["label"] = pd.Categorical(batch.astype(str)), real.obs["label"].array[origin]
    return adata


def seconds(function: Callable[[], object], repeats: int = 3, warm_up: bool = True) -> float:
    """The median time, after one call that takes any compilation."""
    times = []
    for _ in range(repeats + warm_up):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return sorted(times[warm_up:])[repeats // 2]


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


def log_pca(counts: ad.AnnData, n_comps: int) -> ad.AnnData:
    """Scanpy's `normalize_total` + `log1p` + `pca`, on a copy."""
    work = ad.AnnData(counts.X.copy())
    sc.pp.normalize_total(work)
    sc.pp.log1p(work)
    sc.pp.pca(work, n_comps)
    return work


def pca_seconds(counts: ad.AnnData, n_comps: int, repeats: int = 3) -> float:
    """The time of `log_pca`, less that of its copy."""
    return seconds(lambda: log_pca(counts, n_comps), repeats) - seconds(lambda: ad.AnnData(counts.X.copy()), repeats)


def peak_megabytes(function: Callable[[], object]) -> float:
    """The most memory that the call holds at once in NumPy and numba arrays, results included."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def backed(path: Path) -> ad.AnnData:
    return ad.read_h5ad(path, backed="r")


def alone(fit: partial, path: Path, warm_up: bool = True) -> tuple[float, float]:
    """The seconds of a fit, and the peak GB of a new process that imports, opens the file and fits."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, fit, path, warm_up).result()


def _measured(fit: partial, path: Path, warm_up: bool) -> tuple[float, float]:
    if warm_up:
        fit(sf.datasets.simulate(7000, 1000, library_size=200))  # takes any compilation
    adata = backed(path)
    elapsed = seconds(lambda: fit(adata), 1, warm_up=False)
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return elapsed, int(status["VmHWM"].split()[0]) * 1024 / 1e9


def report(
    what: str, value: float, *, at_most: float | None = None, at_least: float | None = None, note: str = ""
) -> None:
    """Print one figure beside its target."""
    target = f"≤ {at_most:.8g}" if at_most is not None else f"≥ {at_least:.8g}" if at_least is not None else ""
    missed = (at_most is not None and not value <= at_most) or (at_least is not None and not value >= at_least)
    shown = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    print(f"{what:<62} {shown:>10} {target:>11} {'MISSED' if missed else '':<6} {note}", flush=True)


def with_harmony(points: np.ndarray, obs: pd.DataFrame) -> np.ndarray:
    import harmonypy

    corrected = np.asarray(harmonypy.run_harmony(points.astype(float), obs, "batch", verbose=False).Z_corr)
    return corrected if len(corrected) == len(points) else corrected.T


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all."""
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        raise SystemExit(f"Unknown parts {sorted(unknown)}. Choose from: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
