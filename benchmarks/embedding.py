"""The default `gmf` embedding beside scanpy's PCA recipes and Harmony. Needs `harmonypy`.

python benchmarks/embedding.py [real] [further] [ranks] [rare] [penalty] [interferon]

purity  the share of a cell's 15 nearest neighbours with its label, averaged per label, then over labels
mixing  the share of neighbours from another batch, over the share expected within the label
ARI     the adjusted Rand index of Leiden clusters, at resolution 1 and at the best of 0.1, 0.3, 0.6 and 1
"""

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import load, report, run_parts, with_harmony
from embedding_cases import REAL, Cases, further_cases, real_cases, with_rare_population
from scipy.special import xlogy
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import scfactor as sf

N_COMPS = 30


def neighbours(points: np.ndarray) -> np.ndarray:
    return NearestNeighbors(n_neighbors=15).fit(points).kneighbors(return_distance=False)


def purity_by_label(obs: pd.DataFrame, near: np.ndarray) -> pd.Series:
    label = obs["label"].to_numpy()
    return pd.Series((label[near] == label[:, None]).mean(axis=1)).groupby(label).mean()


def rare_purity(obs: pd.DataFrame, points: np.ndarray) -> float:
    is_rare = (obs["label"] == "rare").to_numpy()
    near = NearestNeighbors(n_neighbors=16).fit(points).kneighbors(points[is_rare], return_distance=False)
    return is_rare[near[:, 1:]].mean()


def mixing(obs: pd.DataFrame, near: np.ndarray) -> float:
    if "batch" not in obs:
        return np.nan
    label, batch = (pd.factorize(obs[name])[0] for name in ("label", "batch"))
    own_share = pd.crosstab(label, batch, normalize="index").to_numpy()[label, batch]
    return (batch[near] != batch[:, None]).mean() / (1 - own_share).mean()


def leiden_ari(obs: pd.DataFrame, points: np.ndarray) -> tuple[float, float]:
    work = ad.AnnData(obs=obs[[]], obsm={"points": points})
    sc.pp.neighbors(work, use_rep="points", transformer="sklearn")
    scores = []
    for resolution in (0.1, 0.3, 0.6, 1.0):
        sc.tl.leiden(work, resolution, flavor="igraph", n_iterations=2)
        scores.append(adjusted_rand_score(obs["label"], work.obs["leiden"]))
    return scores[-1], max(scores)


def fit(adata: ad.AnnData, n_comps: int = N_COMPS, **options: object) -> ad.AnnData:
    """The labels stay behind."""
    counts = ad.AnnData(adata.X, obs=adata.obs.filter(["batch"]), var=adata.var[["highly_variable"]])
    sf.tl.gmf(counts, n_comps, batch_key="batch" if "batch" in counts.obs else None, progress=False, **options)
    return counts


def pca_recipes(adata: ad.AnnData) -> dict[str, np.ndarray]:
    work = adata.copy()
    sc.pp.normalize_total(work)
    sc.pp.log1p(work)
    work = work[:, work.var["highly_variable"]].copy()
    found = {"log": sc.pp.pca(work.X, N_COMPS)}
    sc.pp.scale(work, max_value=10)
    found["scaled"] = sc.pp.pca(work.X, N_COMPS)
    return {name: with_harmony(points, adata.obs) if "batch" in adata.obs else points for name, points in found.items()}


def compare(cases: Cases) -> pd.DataFrame:
    rows = {}
    for name, adata in cases:
        row = rows[name] = {}
        for method, points in (pca_recipes(adata) | {"gmf": fit(adata).obsm["X_gmf"]}).items():
            near = neighbours(points)
            row["purity", method] = purity_by_label(adata.obs, near).mean()
            row["mixing", method] = mixing(adata.obs, near)
            row["ARI", method], row["best ARI", method] = leiden_ari(adata.obs, points)
    table = pd.DataFrame.from_dict(rows, orient="index")[["purity", "mixing", "ARI", "best ARI"]]
    for measure in ("purity", "ARI", "best ARI"):
        table["lead", measure] = table[measure, "gmf"] - table[measure][["log", "scaled"]].max(axis=1)
    print(table.round(3).to_string())
    report("mean ARI lead", table["lead", "ARI"].mean())
    report("mean lead in the best ARI", table["lead", "best ARI"].mean())
    return table


def real() -> None:
    table = compare(real_cases())
    report("mean purity lead", table["lead", "purity"].mean(), at_least=0.03)
    report("worst purity lead", table["lead", "purity"].min(), at_least=-0.02)
    report("worst mixing / log-PCA + Harmony", (table["mixing", "gmf"] / table["mixing", "log"]).min(), at_least=0.9)


def further() -> None:
    report("mean purity lead", compare(further_cases())["lead", "purity"].mean())


def ranks() -> None:
    def purity(adata: ad.AnnData, rank: int) -> float:
        return purity_by_label(adata.obs, neighbours(fit(adata, rank).obsm["X_gmf"])).mean()

    means = np.mean([[purity(adata, rank) for rank in (15, 30, 50)] for _, adata in real_cases()], axis=0)
    report("spread of the mean purity over ranks 15, 30 and 50", np.ptp(means), at_most=0.02, note=str(means.round(3)))


def rare() -> None:
    for name, n_cells, share in (
        ("labelled/pbmc_facs", 3774, 0.005),
        ("labelled/cortex_snare", 9190, 0.002),
        ("timing/sim_100k", 30_000, 0.001),
    ):
        base, size = load(name)[:n_cells], round(share * n_cells)
        base = base[:, base.var.get("highly_variable", slice(None))]
        for by_depth in (True, False):
            purities = []
            for first in (0, n_cells // 2, n_cells - size):
                adata = with_rare_population(base, np.arange(first, first + size), by_depth)
                embeddings = fit(adata).obsm["X_gmf"], pca_recipes(adata)["scaled"]
                purities.append([rare_purity(adata.obs, points) for points in embeddings])
            ours, peer = np.min(purities, axis=0)
            what = f"{name}, {share:.1%} rare, markers {'by depth' if by_depth else 'fixed'}"
            report(what, ours, at_least=0.9, note=f"worst of three places; scaled PCA {peer:.3f}")


def penalty() -> None:
    """A tenth of the entries is hidden, and scored by Poisson deviance."""
    for name in REAL:
        adata = load(f"labelled/{name}")
        adata = adata[:, adata.var["highly_variable"]].copy()
        counts = adata.X.toarray()
        hidden = np.random.default_rng(0).random(counts.shape) < 0.1
        adata.X = np.where(hidden, np.nan, counts)
        hidden &= np.nansum(adata.X, axis=0) > 0
        y, deviances = counts[hidden], {}
        for value in ("auto", 10, 20, 30, 45, 70, 110):
            mean = sf.get.fitted(fit(adata, penalty=value, parametrization="B1")).to_numpy(float)[hidden]
            deviances[value] = np.mean(xlogy(y, y / mean) - y + mean)
        automatic, best = deviances.pop("auto"), min(deviances, key=deviances.get)
        report(
            f"{name}: held-out deviance, auto / best fixed",
            automatic / deviances[best],
            at_most=1.02,
            note=f"best λ = {best}",
        )


def interferon() -> None:
    """Cell types are model-labelled, by the marker set with the highest score."""
    markers = {
        "T": ["CD3D", "CD2", "IL7R", "LTB"],
        "NK": ["GNLY", "NKG7", "GZMB"],
        "B": ["CD79A", "MS4A1"],
        "monocyte": ["LYZ", "FCER1G", "TYROBP"],
    }
    adata = load("pbmc_stim")
    logged = adata.copy()
    sc.pp.normalize_total(logged)
    sc.pp.log1p(logged)
    sc.pp.scale(logged)
    scores = {name: logged[:, logged.var_names.isin(genes)].X.mean(axis=1) for name, genes in markers.items()}
    adata.obs["label"] = pd.DataFrame(scores, index=adata.obs_names).idxmax(axis=1)
    result = fit(adata)
    for method, points in (pca_recipes(adata) | {"gmf": result.obsm["X_gmf"]}).items():
        near = neighbours(points)
        report(
            f"pbmc_stim, {method}: mixing",
            mixing(adata.obs, near),
            note=f"purity {purity_by_label(adata.obs, near).mean():.3f}",
        )
    effects = sf.get.coefficients(result).filter(like="batch[").diff(axis=1).iloc[:, 1]
    print("largest batch effects:", *effects.abs().nlargest(12).index)


if __name__ == "__main__":
    run_parts(real, further, ranks, rare, penalty, interferon)
