"""k-means on a sample of cells."""

import numpy as np

from scfactor._models.design import group_means


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.argmax(points @ centres.T - 0.5 * np.einsum("ij,ij->i", centres, centres), axis=1)


def cluster_means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """One row for each label that occurs."""
    sizes = np.bincount(labels)
    return group_means(points, labels, len(sizes))[sizes > 0].astype(points.dtype)


def k_means(points: np.ndarray, n_clusters: int, rng: np.random.Generator, n_rounds: int = 3) -> np.ndarray:
    """Each point's label."""
    centres = points[rng.choice(len(points), min(-(-n_clusters // 2), len(points)), replace=False)]
    # The other half of the seeds are drawn by their distance from these, so that small populations get their own.
    for n_more in ((n_clusters - len(centres)) // 2, n_clusters):
        gaps = np.square(points - centres[nearest(points, centres)]).sum(axis=1)
        lots = np.argsort(rng.exponential(size=len(points)) / (gaps + 1e-30))
        centres = np.vstack([centres, points[lots[: min(n_more, n_clusters - len(centres))]]])
    for _ in range(n_rounds - 1):
        centres = cluster_means(points, nearest(points, centres))
    return nearest(points, centres)
