"""How embeddings are scored against labels, and scanpy's PCA recipes as their peers.

purity  the share of a cell's 15 nearest neighbours with its label, averaged per label, then over labels
mixing  the share of neighbours from another batch, over the share expected within the label
ARI     the adjusted Rand index of Leiden clusters, at the best of seven resolutions
"""

import random

import anndata as ad
import igraph
import numpy as np
import pandas as pd
import scanpy as sc
from common import with_harmony
from scipy import sparse
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

from scfactor._models.gmf.embedding.pipeline import bend

N_COMPS = 30
RESOLUTIONS = (0.05, 0.1, 0.2, 0.3, 0.5, 0.8, 1.2)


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
    """`sc.tl.leiden` would build the graph again for each resolution."""
    edges = sparse.triu(with_graph(obs[[]], points).obsp["connectivities"]).tocoo()
    graph = igraph.Graph(len(obs), np.column_stack([edges.row, edges.col]).tolist(), edge_attrs={"weight": edges.data})
    random.seed(0)
    cuts = [graph.community_leiden("modularity", weights="weight", resolution=value) for value in RESOLUTIONS]
    return max(adjusted_rand_score(obs["label"], cut.membership) for cut in cuts)


def score(obs: pd.DataFrame, points: np.ndarray) -> dict[str, float]:
    near = neighbours(points)
    return {"purity": purity_by_label(obs, near).mean(), "ARI": leiden_ari(obs, points), "mixing": mixing(obs, near)}


def polished(points: np.ndarray) -> np.ndarray:
    """After the bend of `gmf`'s embedding, and a move halfway to the mean of the k-means centres nearby."""
    points = (points - points.mean(axis=0)).astype(np.float32)
    points = bend(points, 0.9 * np.sqrt(np.square(points).sum(axis=1).mean()))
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
