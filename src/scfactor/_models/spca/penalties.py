"""Penalties on the loadings, and the shrinkage step of sparse PCA."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from scfactor._models.spca.solver import Shrunk

Proximal = tuple[np.ndarray, np.ndarray]


class Penalty(Protocol):
    """ρ(l), of a strength that is given by the threshold below which a loading is zero."""

    def prox(self, size: np.ndarray, threshold: np.ndarray, component: np.ndarray) -> Proximal:
        """For each `size` θ > `threshold`: the l that maximises θl − l²/2 − ρ(l), and that maximum."""

    def threshold(self, strength: np.ndarray) -> np.ndarray: ...

    def strength(self, threshold: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class ElasticNet:
    """λ|l| + ridge·l², which without the ridge is the lasso."""

    ridge: np.ndarray | float = 0.0

    def prox(self, size: np.ndarray, threshold: np.ndarray, component: np.ndarray) -> Proximal:
        ridge = self.ridge[component] if isinstance(self.ridge, np.ndarray) else np.full(len(size), self.ridge)
        excess, factor = size - threshold, 1 / (1 + 2 * ridge)
        return factor * excess, 0.5 * factor * excess**2

    def threshold(self, strength: np.ndarray) -> np.ndarray:
        return strength

    def strength(self, threshold: np.ndarray) -> np.ndarray:
        return threshold


@dataclass(frozen=True)
class Cardinality:
    """λ for each loading that is not zero."""

    def prox(self, size: np.ndarray, threshold: np.ndarray, component: np.ndarray) -> Proximal:
        return size, 0.5 * (size**2 - threshold**2)

    def threshold(self, strength: np.ndarray) -> np.ndarray:
        return np.sqrt(2 * strength)

    def strength(self, threshold: np.ndarray) -> np.ndarray:
        return 0.5 * threshold**2


PENALTIES: dict[str, type] = {"l1": ElasticNet, "l0": Cardinality, "elastic_net": ElasticNet}


@dataclass(frozen=True)
class Thresholding:
    """The exact minimiser over the loadings, for fixed scores."""

    penalty: Penalty
    thresholds: np.ndarray
    non_negative: bool = False
    most: np.ndarray | int | None = None
    """A limit on the non-zero loadings of each component, or of all together."""
    norms: np.ndarray | None = None
    """GPower's fixed lengths of the loadings."""

    def __call__(self, slopes: np.ndarray, _last: Shrunk | None = None) -> Shrunk:
        size = sizes_of(slopes, self.non_negative)
        active = np.flatnonzero(size > self.thresholds[:, None])
        component = active // slopes.shape[1]
        shrunk, gains = self.penalty.prox(size.ravel()[active], self.thresholds[component], component)
        if self.most is not None:
            kept = _largest(gains, component, self.most)
            active, shrunk, gains = active[kept], shrunk[kept], gains[kept]
        loadings, curvature = np.zeros(slopes.shape), np.zeros(slopes.shape)
        loadings.ravel()[active] = np.copysign(shrunk, slopes.ravel()[active])
        curvature.ravel()[active] = shrunk / size.ravel()[active]
        if self.norms is None:
            return Shrunk(loadings, float(gains.sum()), loadings, curvature)
        lengths = np.linalg.norm(loadings, axis=1)
        stretch = (self.norms / np.where(lengths > 0, lengths, np.inf))[:, None]
        return Shrunk(stretch * loadings, float(self.norms @ lengths), stretch * loadings, stretch * curvature)


def sizes_of(slopes: np.ndarray, non_negative: bool) -> np.ndarray:
    """What a threshold is compared with."""
    return np.maximum(slopes, 0) if non_negative else np.abs(slopes)


def thresholds_leaving(sizes: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    """For each component, the threshold that leaves its count of `sizes`; or one for all, that leaves a total."""

    def next_largest(values: np.ndarray, count: int) -> float:
        return float(np.partition(values, -count - 1)[-count - 1]) if count < len(values) else 0.0

    if isinstance(counts, np.ndarray):
        return np.array([next_largest(row, count) for row, count in zip(sizes, counts, strict=True)])
    return np.full(len(sizes), next_largest(sizes.ravel(), counts))


def _largest(gains: np.ndarray, component: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    """The positions of the largest gains: up to `counts` of each `component` (ascending), or of all."""

    def best(first: int, last: int, count: int) -> np.ndarray:
        if last - first <= count:
            return np.arange(first, last)
        return first + np.argpartition(-gains[first:last], count)[:count]

    if not isinstance(counts, np.ndarray):
        return best(0, len(gains), counts)
    edges = np.searchsorted(component, np.arange(len(counts) + 1))
    return np.concatenate(list(map(best, edges[:-1], edges[1:], counts)))
