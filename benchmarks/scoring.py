"""How embeddings are scored against labels, and scanpy's PCA recipes as their peers.

purity  the share of a cell's 15 nearest neighbours with its label, averaged per label, then over labels
mixing  the share of neighbours from another batch, over the share expected within the label
ARI     the adjusted Rand index of Leiden clusters, as the mean of resolutions 0.5 and 1
"""

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import with_harmony
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

from scfactor._models.gmf.embedding.stages import Bend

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


def with_graph(obs: pd.DataFrame, points: np.ndarray) -> ad.AnnData:
    work = ad.AnnData(np.asarray(points), obs=obs)
    sc.pp.neighbors(work, n_pcs=0, transformer="sklearn")
    return work


def leiden_ari(obs: pd.DataFrame, points: np.ndarray) -> float:
    work, scores = with_graph(obs[[]], points), []
    for resolution in (0.5, 1.0):
        sc.tl.leiden(work, resolution, flavor="igraph", n_iterations=2)
        scores.append(adjusted_rand_score(obs["label"], work.obs["leiden"]))
    return np.mean(scores)


def score(obs: pd.DataFrame, points: np.ndarray) -> dict[str, float]:
    near = neighbours(points)
    return {"purity": purity_by_label(obs, near).mean(), "ARI": leiden_ari(obs, points), "mixing": mixing(obs, near)}


def polished(points: np.ndarray) -> np.ndarray:
    """After the bend of `gmf`'s embedding, and a move halfway to the mean of the k-means centres nearby."""
    points = (points - points.mean(axis=0)).astype(np.float32)
    points = Bend.fit(points).apply(points)
    clusters = KMeans(min(64, len(points) // 10), n_init=1, max_iter=4, random_state=0).fit(points)
    squares = clusters.transform(points) ** 2
    moves = softmax(-squares / (5 * squares.min(axis=1).mean()), axis=1) @ clusters.cluster_centers_ - points
    lengths = np.square(moves).sum(axis=1)
    # A cell that is far from all centres moves less.
    return points + moves / np.maximum(lengths / (3 * np.median(lengths)), 1)[:, None] / 2


def pca_recipes(adata: ad.AnnData) -> dict[str, np.ndarray]:
    work = adata.copy()
    sc.pp.normalize_total(work)
    sc.pp.log1p(work)
    work = work[:, work.var["highly_variable"]].copy()
    found = {"log": sc.pp.pca(work.X, N_COMPS)}
    sc.pp.scale(work, max_value=10)
    found["scaled"] = sc.pp.pca(work.X, N_COMPS)
    return {name: with_harmony(points, adata.obs) if "batch" in adata.obs else points for name, points in found.items()}
