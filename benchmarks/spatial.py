"""Tissue domains beside PCA, neighbourhood PCA and BANKSY, and the cost: `python benchmarks/spatial.py [PART ...]`."""

import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import alone, enlarged, load, report, run_parts, seconds, with_harmony
from scipy import sparse, special
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import scfactor as sf

SETS, RANK = ["dlpfc_151673", "dlpfc_four", "starmap_mpfc", "olfactory_bulb"], 20


def fitted(adata: ad.AnnData, **keywords) -> ad.AnnData:
    batch_key = "batch" if "batch" in adata.obs else None
    sf.tl.gmf(adata, RANK, batch_key=batch_key, progress=False, **keywords)
    return adata


def peers(adata: ad.AnnData) -> dict[str, np.ndarray]:
    """Each with Harmony where there are sections. Those of a neighbourhood give it 0.8 of the variance."""
    logs = sc.pp.log1p(sc.pp.normalize_total(adata, copy=True), copy=True)[:, adata.var["highly_variable"]].copy()
    section = adata.obs["batch"].cat.codes.to_numpy() if "batch" in adata.obs else np.zeros(adata.n_obs)
    places = np.asarray(adata.obsm["spatial"], float)
    places[:, 0] += 3 * np.ptp(places) * section
    own = sc.pp.scale(logs.X.toarray(), max_value=10)
    tables = {"PCA": own}
    for count in (6, 18):
        tables[f"near {count}"] = np.hstack([own, 2 * sc.pp.scale(kneighbors_graph(places, count) @ own)])
    if find_spec("banksy"):
        tables["BANKSY"] = banksy_matrix(logs, places)
    found = {name: PCA(RANK, random_state=0).fit_transform(values) for name, values in tables.items()}
    return {name: with_harmony(own, adata.obs) if section.any() else own for name, own in found.items()}


def banksy_matrix(logs: ad.AnnData, places: np.ndarray) -> np.ndarray:
    """With its authors' settings for domains."""
    from banksy.embed_banksy import generate_banksy_matrix
    from banksy.initialize_banksy import initialize_banksy

    logs.obsm["places"], logs.obs["x"], logs.obs["y"] = places, *places.T
    plots = dict.fromkeys(["plt_edge_hist", "plt_nbr_weights", "plt_agf_angles", "plt_theta"], False)
    weights = initialize_banksy(logs, ("x", "y", "places"), 18, "scaled_gaussian", max_m=1, **plots)
    return np.asarray(generate_banksy_matrix(logs, weights, [0.8], 1, verbose=False)[1].X)


def agreement(points: np.ndarray, domain: pd.Series) -> dict[str, float]:
    """The ARI of k-means with the true number of clusters, and of Leiden at its best resolution."""
    work, kmeans = ad.AnnData(obsm={"points": points}, obs=domain.to_frame()), []
    for seed in range(3):
        kmeans.append(
            adjusted_rand_score(domain, KMeans(domain.nunique(), n_init=4, random_state=seed).fit_predict(points))
        )
    sc.pp.neighbors(work, use_rep="points", transformer="sklearn")
    leiden = []
    for resolution in (0.05, 0.1, 0.2, 0.4, 0.8):
        sc.tl.leiden(work, resolution=resolution, flavor="igraph", n_iterations=2)
        leiden.append(adjusted_rand_score(domain, work.obs["leiden"]))
    return {"k-means": np.mean(kmeans), "Leiden": max(leiden)}


def domains() -> None:
    rows = {}
    for name in SETS:
        adata = fitted(load(f"spatial/{name}"), spatial_key="spatial")
        print(name, "smoothing", round(adata.uns["gmf"]["spatial"]["smoothing"], 2))
        ours = {"spatial gmf": adata.obsm["X_gmf"], "plain gmf": adata.obsm["gmf_own_embedding"]}
        for method, points in (ours | peers(adata)).items():
            rows[method, name] = agreement(points, adata.obs["domain"])
    print(pd.DataFrame(rows).T.unstack().round(2).to_string())


def thinning() -> None:
    """The fits see half of the counts, and predict the other half."""
    for name in SETS:
        adata = load(f"spatial/{name}")
        whole, adata.X = adata.X, adata.X.copy()
        adata.X.data = np.random.default_rng(0).binomial(whole.data.astype(int), 0.5).astype(np.float32)
        rest, deviances = (whole - adata.X)[:, adata.var["highly_variable"].to_numpy()].toarray(), []
        for spatial_key in ("spatial", None):
            means = sf.get.fitted(fitted(adata, spatial_key=spatial_key)).to_numpy(float)
            deviances.append(special.kl_div(rest, np.maximum(means, 1e-4)).sum())
        report(f"{name}: held-out deviance over the plain fit's", deviances[0] / deviances[1], at_most=1)


def tissue(adata: ad.AnnData) -> ad.AnnData:
    """Each label fills a band, with blurred borders."""
    rng, band = np.random.default_rng(0), adata.obs["label"].cat.codes.to_numpy()
    adata.obsm["spatial"] = np.column_stack([band + rng.normal(0, 0.7, len(band)), rng.uniform(0, 10, len(band))])
    del adata.obs["batch"]
    return adata


def cost() -> None:
    many = tissue(enlarged(100_000, 1))
    for adata in (load("spatial/dlpfc_151673"), load("spatial/dlpfc_four"), many):
        times = [seconds(lambda key=key, adata=adata: fitted(adata, spatial_key=key)) for key in ("spatial", None)]
        report(f"{adata.n_obs:,} cells, over the plain fit", times[0] / times[1], at_most=2)
    with tempfile.TemporaryDirectory() as folder:
        bins = ad.AnnData(sparse.vstack([many.X] * 10, "csr"))
        bins.obsm["spatial"] = np.vstack([many.obsm["spatial"] + [0, 10 * tile] for tile in range(10)])
        bins.write_h5ad(path := Path(folder, "million.h5ad"))
        peak = alone(partial(fitted, spatial_key="spatial"), path, warm_up=False)[1]
    report("A million backed bins, GB", peak, at_most=2)


if __name__ == "__main__":
    run_parts(domains, thinning, cost)
