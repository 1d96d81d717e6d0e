"""Penalties on the loadings, and the shrinkage step of sparse PCA."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from scfactor._models.spca.solver import Shrunk


class Penalty(Protocol):
    """ρ(l), of a strength that is given by the threshold below which a loading is zero."""

    def prox(self, size: np.ndarray, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        """For each `size` θ > `threshold`: the l that maximises θl − l²/2 − ρ(l), that maximum, and dl/dθ."""

    def threshold(self, strength: np.ndarray) -> np.ndarray: ...

    def strength(self, threshold: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class ElasticNet:
    """λ|l| + ridge·l², which without the ridge is the lasso."""

    ridge: np.ndarray | float = 0.0

    def prox(self, size: np.ndarray, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        excess, factor = size - threshold, 1 / (1 + 2 * self.ridge)
        return factor * excess, 0.5 * factor * excess**2, factor

    def threshold(self, strength: np.ndarray) -> np.ndarray:
        return strength

    def strength(self, threshold: np.ndarray) -> np.ndarray:
        return threshold


@dataclass(frozen=True)
class Cardinality:
    """λ for each loading that is not zero."""

    def prox(self, size: np.ndarray, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        return size, 0.5 * (size**2 - threshold**2), 1.0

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
        size, thresholds = sizes_of(slopes, self.non_negative), self.thresholds[:, None]
        shrunk, gains, response = self.penalty.prox(size, thresholds)
        active = size > thresholds
        if self.most is not None:
            active &= _largest(gains * active, self.most)
        loadings, curvature = np.where(active, np.copysign(shrunk, slopes), 0), active * response
        if self.norms is None:
            return Shrunk(loadings, float(np.vdot(gains, active.astype(float))), loadings, curvature)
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


def _largest(values: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    """Marks exactly `counts` of the largest values; the first of equal ones win."""
    if not isinstance(counts, np.ndarray):
        return _largest(values.reshape(1, -1), np.array([counts])).reshape(values.shape)
    cuts = thresholds_leaving(values, counts)
    marked = values > cuts[:, None]
    for row in np.flatnonzero((marked.sum(axis=1) < counts) & (cuts > 0)):
        marked[row, np.flatnonzero(values[row] == cuts[row])[: counts[row] - marked[row].sum()]] = True
    return marked
