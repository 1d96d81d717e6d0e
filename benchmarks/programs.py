"""NMF beside scikit-learn and cNMF, program mapping beside SciPy, the recipes, and what `batch_key` does.

Parts: typical, nmf, kl, consensus (which needs `cnmf`), mapping, recipes, sparse, batches.
"""

import contextlib
import io
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import load, pca_seconds, peak_megabytes, report, run_parts, seconds
from joblib import cpu_count as usable_cores
from scipy import special, stats
from scipy.optimize import linear_sum_assignment, nnls
from sklearn.cluster import KMeans
from sklearn.decomposition import NMF
from sklearn.neighbors import NearestNeighbors
from threadpoolctl import threadpool_limits

import scfactor as sf

CORES = usable_cores()
RECIPES = {
    "logs": {},
    "logs, scale": {"scale": True},
    "counts, scale": {"layer": "counts", "scale": True},
    "counts, kl": {"layer": "counts", "loss": "kl"},
}
MARKERS = {
    "T": ["CD3D", "CD2", "CCR7", "LTB"],
    "B": ["CD79A", "MS4A1"],
    "NK": ["GNLY", "NKG7", "GZMB"],
    "CD14 monocyte": ["CD14", "S100A8", "S100A9", "CCL2"],
    "CD16 monocyte": ["FCGR3A", "VMO1", "MS4A7"],
}


def squared_error(adata: ad.AnnData, usages: np.ndarray, programs: np.ndarray) -> float:
    """Over ‖X‖², in float64. scikit-learn's own `reconstruction_err_` is summed in float32, and is too low here."""
    data, usages, programs = (part.astype(np.float64) for part in (adata.X, usages, programs))
    total = data.data @ data.data
    return (total - 2 * np.vdot(data @ programs, usages) + np.vdot(usages.T @ usages, programs.T @ programs)) / total


def typical() -> None:
    """Default calls, over scanpy's PCA recipe at rank 30 on all genes of the same cells."""
    adata = ad.AnnData(load("labelled/pbmc_facs").X)
    pca = pca_seconds(adata, 30)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    own = seconds(lambda: sf.tl.nmf_regularized(adata, 30, progress=False))
    note = f"{own:.2f} s, PCA {pca:.2f} s, objective {adata.uns['nmf']['objective'][-1]:,.0f}"
    report("NMF, all genes of pbmc_facs, rank 30: time / PCA", own / pca, at_most=3, note=note)
    counts = load("labelled/pbmc_facs")
    select = partial(sf.tl.select_rank, counts, "nmf", loss="kl", progress=False)
    select(ranks=[1, 2], n_restarts=2)
    own = seconds(select, 1, warm_up=False)
    report("select_rank, KL NMF, its variable genes: time / that PCA", own / pca, at_most=30, note=f"{own:.1f} s")


def nmf() -> None:
    adata = load("timing/sim_100k")
    sc.pp.log1p(adata)

    def fit() -> None:
        sf.tl.nmf_regularized(adata, 15, penalty=0, progress=False)

    own = seconds(fit)
    error = squared_error(adata, adata.obsm["X_nmf"], adata.varm["nmf"])
    # The peer stops as soon as it is within 0.02% of our error. The checks are not timed.
    peer, peer_error, start = 0.0, np.inf, {}
    while peer_error > 1.0002 * error and peer < 300:
        model, began = NMF(15, init="custom" if start else "nndsvda", max_iter=20, tol=0, random_state=0), time.time()
        start = {"W": model.fit_transform(adata.X, **start), "H": model.components_}
        peer += time.time() - began
        peer_error = squared_error(adata, start["W"], start["H"].T)
    factors = (adata.obsm["X_nmf"].nbytes + adata.varm["nmf"].nbytes) / 1e6
    what = "NMF, log1p(sim_100k), rank 15:"
    report(f"{what} speed-up on scikit-learn", peer / own, at_least=10, note=f"{own:.2f} s, {peer:.1f} s")
    report(f"{what} % more error", 100 * (error / peer_error - 1), at_most=0.2, note=f"{error:.6f}, {peer_error:.6f}")
    report(f"{what} MB above the factors", peak_megabytes(fit) - factors, at_most=200)
    report(f"{what} iterations on all cells", adata.uns["nmf"]["n_iter"])


def kl() -> None:
    adata = load("timing/pbmc_facs_1000")
    model = NMF(10, beta_loss="kullback-leibler", solver="mu", init="nndsvda", tol=1e-5, max_iter=5000, random_state=0)
    own = seconds(lambda: sf.tl.nmf_regularized(adata, 10, loss="kl", progress=False))
    peer = seconds(lambda: adata.obsm.update(peer=model.fit_transform(adata.X)), repeats=1, warm_up=False)
    loss, peer_loss = (
        special.kl_div(adata.X.toarray(), usages.astype(float) @ programs + 1e-12).sum()
        for usages, programs in ((adata.obsm["X_nmf"], adata.varm["nmf"].T), (adata.obsm["peer"], model.components_))
    )
    what = "KL NMF, pbmc_facs_1000, rank 10:"
    report(f"{what} speed-up on scikit-learn", peer / own, at_least=10, note=f"{own:.2f} s, {peer:.1f} s")
    report(f"{what} % more loss", 100 * (loss / peer_loss - 1), at_most=0.2, note=f"{loss:,.0f}, {peer_loss:,.0f}")


def factorize(folder: str, worker: int) -> None:
    from cnmf import cNMF

    with threadpool_limits(1), contextlib.redirect_stdout(io.StringIO()):
        cNMF(folder, "run").factorize(worker, CORES)


def consensus(n_restarts: int = 100) -> None:
    """From counts to usages and gene tables, with cNMF's restarts spread over all cores, and on the same genes."""
    from cnmf import cNMF

    adata = load("labelled/pbmc_facs")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(CORES, get_context("fork")) as pool:
        ad.AnnData(adata.X.astype(float), var=adata.var[[]]).write_h5ad(f"{folder}/counts.h5ad")
        adata.var_names[adata.var["highly_variable"]].to_series().to_csv(f"{folder}/genes", index=False, header=False)
        began, run = time.perf_counter(), cNMF(folder, "run")
        run.prepare(f"{folder}/counts.h5ad", [10], n_restarts, seed=1, genes_file=f"{folder}/genes")
        list(pool.map(partial(factorize, folder), range(CORES)))
        run.combine()
        run.consensus(10, density_threshold=0.5, show_clustering=False)
        peer = time.perf_counter() - began
        usages, zscores, *_ = run.load_results(10, 0.5)

    def workflow() -> None:
        sf.tl.nmf_regularized(adata, 10, scale=True, n_restarts=n_restarts, progress=False)
        sf.tl.rank_genes(adata, progress=False)

    own, shares = seconds(workflow, repeats=1), sf.get.usages(adata).to_numpy()
    alike = np.corrcoef(shares.T, usages.to_numpy().T)[:10, 10:]
    ours, theirs = linear_sum_assignment(-alike)
    tops = [np.argsort(-table, axis=0)[:50].T for table in (adata.varm["nmf_zscore"], zscores.to_numpy()[:, theirs])]
    what = f"Consensus of {n_restarts}, pbmc_facs, rank 10:"
    report(f"{what} speed-up on cNMF", peer / own, at_least=10, note=f"{own:.1f} s, {peer:.1f} s")
    report(f"{what} median correlation", np.median(alike[ours, theirs]), note=str(alike[ours, theirs].round(2)))
    report(f"{what} same top program", np.mean(theirs[shares.argmax(axis=1)] == usages.to_numpy().argmax(axis=1)))
    report(f"{what} shared top 50 genes", np.median([len(set(a) & set(b)) for a, b in zip(*tops, strict=True)]))


def recipes() -> None:
    """How well each labelled type correlates with its best program, at as many programs as there are types."""
    table = {}
    for name in ("pbmc_facs", "pbmc3k", "baron_human", "pdac", "cortex_snare", "endocrinogenesis", "cosmx_lung"):
        adata = load(f"labelled/{name}")
        adata.layers["counts"], types = adata.X.copy(), pd.get_dummies(adata.obs["label"]).to_numpy(float)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        for recipe, keywords in RECIPES.items():
            sf.tl.nmf_regularized(adata, rank := types.shape[1], progress=False, **keywords)
            alike = np.corrcoef(types.T, sf.get.usages(adata).to_numpy().T)[:rank, rank:]
            table[name, recipe] = np.nanmax(alike, axis=1).mean()
    table = pd.Series(table).unstack()
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())


def sparse(n_top: int = 100) -> None:
    """Do sparse programs match the markers of sorted cell types better, as Taslaman and Nilsson found in bulk data?

    Half of the cells give each type's markers, by a t-test. The other half are fitted, on all genes. A program is named
    if its largest loadings are enriched for some type's markers at p < 1e-5. `shared` is the number of a type's markers
    among those of its best program, and `r` the correlation of the type with its best program's share.
    """
    adata = load("labelled/pbmc_facs")
    sc.pp.filter_genes(adata, min_cells=10)
    sc.pp.normalize_total(adata)
    adata.layers["logs"] = adata.X.log1p()
    known, adata = adata[::2].copy(), adata[1::2].copy()
    sc.tl.rank_genes_groups(known, "label", method="t-test", layer="logs", n_genes=n_top)
    names = pd.DataFrame(known.uns["rank_genes_groups"]["names"])
    markers = np.array([adata.var_names.isin(names[label]) for label in names])
    types, rows = pd.get_dummies(adata.obs["label"]).to_numpy(float), {}
    for layer, rank, sparsity in product((None, "logs"), (10, 20), (None, 0.75, 0.9)):
        sf.tl.nmf_regularized(adata, rank, sparsity=sparsity, layer=layer, mask_var=None, progress=False)
        programs, shares = adata.varm["nmf"], sf.get.usages(adata).to_numpy()
        shared = markers.astype(int) @ (programs > np.sort(programs, axis=0)[-n_top - 1])
        named = stats.hypergeom.sf(shared.max(axis=0) - 1, adata.n_vars, n_top, n_top) < 1e-5
        alike = np.corrcoef(types.T, shares.T)[: len(markers), len(markers) :]
        rows[layer or "normalised", rank, sparsity or "plain"] = {
            "zeros": adata.uns["nmf"]["sparsity"],
            "named": named.mean(),
            "named, stronger half": named[: rank // 2].mean(),
            "shared": shared.max(axis=1).mean(),
            "r": np.nanmax(alike, axis=1).mean(),
        }
    print(pd.DataFrame(rows).T.round(2).to_string())


def mapping() -> None:
    adata = load("timing/sim_100k")
    sf.tl.nmf_regularized(adata, 30, scale=True, progress=False)
    programs = pd.DataFrame(adata.varm["nmf"].T, columns=adata.var_names)
    cells = adata.X.toarray() / adata.var["nmf_scale"].to_numpy()
    matrix, expected = np.ascontiguousarray(programs.T), np.empty((adata.n_obs, 30))

    def loop() -> None:
        axes, triangle = np.linalg.qr(matrix)
        for index, cell in enumerate(cells @ axes):
            expected[index] = nnls(triangle, cell)[0]

    peer = seconds(loop)
    for method in ("cd", "active_set"):
        own = seconds(
            lambda method=method: sf.tl.map_programs(adata, programs, method=method, normalize=False, units="scaled")
        )
        gap = np.abs(adata.obsm["X_programs"] - expected).max() / expected.max()
        what = f"NNLS, sim_100k, 30 programs, {method}:"
        report(f"{what} speed-up on SciPy", peer / own, note=f"{own:.2f} s, {peer:.1f} s")
        report(f"{what} largest gap", gap, at_most=1e-5)


def marker_labels(adata: ad.AnnData) -> np.ndarray:
    """Model-labelled: clusters within each batch, named by their strongest set of markers."""
    labels = np.empty(adata.n_obs, object)
    for cells in adata.obs.groupby("batch", observed=True).indices.values():
        part = adata[cells]
        clusters = KMeans(12, n_init=3, random_state=0).fit_predict(sc.pp.pca(part[:, part.var.highly_variable].X, 15))
        scores = {
            name: sc.pp.scale(part[:, part.var_names.isin(genes)].X.toarray()).mean(axis=1)
            for name, genes in MARKERS.items()
        }
        labels[cells] = pd.DataFrame(scores).groupby(clusters).mean().idxmax(axis=1).to_numpy()[clusters]
    return labels


def purity_and_mixing(adata: ad.AnnData) -> tuple[float, float]:
    """Of 15 neighbours: the share with the cell's label, and that from other batches over what its label predicts."""
    label, batch = (pd.factorize(adata.obs[name])[0] for name in ("label", "batch"))
    near = NearestNeighbors(n_neighbors=15).fit(adata.obsm["X_nmf"]).kneighbors(return_distance=False)
    by_label = np.bincount(label, np.mean(label[near] == label[:, None], axis=1)) / np.bincount(label)
    elsewhere = 1 - pd.crosstab(label, batch, normalize="index").to_numpy()[label, batch]
    return by_label.mean(), np.mean(batch[near] != batch[:, None]) / elsewhere.mean()


def batches() -> None:
    for name in ("labelled/cell_lines", "pbmc_stim"):
        adata = load(name)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        if "label" not in adata.obs:
            adata.obs["label"] = marker_labels(adata)
        for rank in (10, 15, 20):
            fits = (sf.tl.nmf_regularized(adata, rank, batch_key=key, copy=True) for key in (None, "batch"))
            (plain_purity, plain_mixing), (purity, mixing) = map(purity_and_mixing, fits)
            what = f"NMF with batch_key, {name.rpartition('/')[2]}, rank {rank}:"
            report(f"{what} mixing", mixing, at_least=round(plain_mixing, 3), note="target: without batch_key")
            report(
                f"{what} purity", purity, at_least=round(plain_purity - 0.01, 3), note=f"without: {plain_purity:.3f}"
            )


if __name__ == "__main__":
    run_parts(typical, nmf, kl, consensus, mapping, recipes, sparse, batches)
