"""NMF against scikit-learn, program mapping against a loop over SciPy, and what `batch_key` does.

Usage: programs.py [nmf] [mapping] [batches]   (default: all)
"""

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import load, peak_megabytes, report, run_parts, seconds
from scipy.optimize import nnls
from sklearn.cluster import KMeans
from sklearn.decomposition import NMF
from sklearn.neighbors import NearestNeighbors

import scfactor as sf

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


def nmf() -> None:
    adata = load("timing/sim_100k")
    sc.pp.log1p(adata)
    model = NMF(15, init="nndsvda", max_iter=1000, random_state=0)

    def fit() -> None:
        sf.tl.nmf_regularized(adata, 15, penalty=0, progress=False)

    own = seconds(fit)
    peer = seconds(lambda: adata.obsm.update(peer=model.fit_transform(adata.X)), repeats=1, warm_up=False)
    error = squared_error(adata, adata.obsm["X_nmf"], adata.varm["nmf"])
    peer_error = squared_error(adata, adata.obsm["peer"], model.components_.T)
    factors = (adata.obsm["X_nmf"].nbytes + adata.varm["nmf"].nbytes) / 1e6
    what = "NMF, log1p(sim_100k), rank 15:"
    report(f"{what} speed-up on scikit-learn", peer / own, at_least=10, note=f"{own:.2f} s, {peer:.1f} s")
    report(f"{what} % more error", 100 * (error / peer_error - 1), at_most=0.2, note=f"{error:.6f}, {peer_error:.6f}")
    report(f"{what} MB above the factors", peak_megabytes(fit) - factors, at_most=200)
    report(f"{what} iterations on all cells", adata.uns["nmf"]["n_iter"])


def mapping() -> None:
    adata = load("timing/sim_100k")
    sf.tl.nmf_regularized(adata, 30, scale=True, progress=False)
    programs = pd.DataFrame(adata.varm["nmf"].T, columns=adata.var_names)
    cells = adata.X.toarray() / adata.var["nmf_scale"].to_numpy()
    matrix, expected = np.ascontiguousarray(programs.T), np.empty((adata.n_obs, 30))

    def loop() -> None:
        for index, cell in enumerate(cells):
            expected[index] = nnls(matrix, cell)[0]

    peer = seconds(loop, repeats=1, warm_up=False)
    for method in ("cd", "active_set"):
        own = seconds(lambda method=method: sf.tl.map_programs(adata, programs, method=method, normalize=False))
        gap = np.abs(adata.obsm["X_programs"] - expected).max() / expected.max()
        what = f"NNLS, sim_100k, 30 programs, {method}:"
        report(f"{what} speed-up on SciPy", peer / own, at_least=20, note=f"{own:.2f} s, {peer:.1f} s")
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
    run_parts(nmf, mapping, batches)
