"""The stages that follow the profiles. Each is fitted to a sample of cells, and then maps any cell on its own.

docs/defaults.md explains them, and measures what each gives.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scfactor._engine.simd import f32
from scfactor._models.gmf.embedding.mixture import Mixture

# The bend's radius, over the cells' root mean square distance from the centre.
_RADIUS = 1.1
_BATCH_CLUSTERS, _BATCH_SOFTNESS, _BATCH_ROUNDS, _CELLS_TO_CLUSTER = 32, 0.27, 2, 3000
# Clusters that are tighter than the technical effects would each hold one batch. So the first pass has a temperature
# of at least this share of those, and each later one of that share of the last.
_BLUR, _SHARPENING = 0.4, 0.5
# In one pass, a squared offset may be this share of the batch's limit.
_STEP = 0.35


@dataclass(frozen=True)
class Bend:
    """Linear near the centre, and by angle far from it, where the length is mostly depth and purity."""

    radius: float

    @classmethod
    def fit(cls, points: np.ndarray) -> Bend:
        return cls(max(_RADIUS * float(np.sqrt(_squares(points).mean())), 1e-10))

    def apply(self, points: np.ndarray) -> np.ndarray:
        return points * np.sqrt(2 / (1 + _squares(points) / f32(self.radius**2)))[:, None]


@dataclass(frozen=True)
class Offsets:
    """Removes each batch's offset within soft clusters, in several passes. Each draws its clusters anew."""

    passes: tuple[Mixture, ...]

    @classmethod
    def fit(
        cls, points: np.ndarray, batch: np.ndarray, limits: np.ndarray, n_passes: int, rng: np.random.Generator
    ) -> Offsets:
        """`limits` bound each batch's squared offsets. A batch with a limit of 0 takes no part."""
        passes, own = [], limits[batch] > 0
        if n_passes and len(np.unique(batch[own])) > 1:
            points, batch = points[own], batch[own]
        else:
            n_passes, limits = 0, np.zeros_like(limits)
        # One pass is always kept, for the batches that are projected later.
        for index in range(max(n_passes, 1)):
            some = points[:: -(-len(points) // _CELLS_TO_CLUSTER)]
            clusters = Mixture.around(some, _BATCH_CLUSTERS, _BATCH_SOFTNESS, rng)
            blur = _BLUR * _SHARPENING**index * float(np.mean(np.minimum(limits[batch], points.var(axis=0).sum())))
            clusters = clusters._replace(temperature=max(clusters.temperature, blur))
            passes.append(
                clusters.fit_offsets(points, batch, _STEP * limits, _BATCH_ROUNDS * bool(n_passes), move_centres=True)
            )
            points = passes[-1].corrected(points, batch)
        return cls(tuple(passes))

    def with_new_batches(self, points: np.ndarray, batch: np.ndarray, limits: np.ndarray) -> Offsets:
        """The batches beyond the known ones get offsets from their own cells, to the same clusters."""
        passes = []
        for known in self.passes:
            passes.append(known.fit_offsets(points, batch, limits, _BATCH_ROUNDS, move_centres=False))
            passes[-1].offsets[: len(known.offsets)] = known.offsets
            points = passes[-1].corrected(points, batch)
        return Offsets(tuple(passes))

    def apply(self, points: np.ndarray, batch: np.ndarray) -> np.ndarray:
        for clusters in self.passes:
            points = clusters.corrected(points, batch)
        return points


@dataclass(frozen=True)
class RetiredStages:
    """Whitening, and a pull towards the centre of a cell's neighbourhood. Only fits of formats 1 and 2 have them."""

    whitening: np.ndarray
    neighbourhoods: Mixture
    share: float
    reach: float

    def apply(self, points: np.ndarray) -> np.ndarray:
        points, clusters = points @ self.whitening, self.neighbourhoods
        pulls = clusters.memberships(points, np.zeros(len(points), np.int32)) @ clusters.centres - points
        return points + pulls * (f32(self.share) / np.maximum(_squares(pulls) / f32(self.reach), 1))[:, None]


@dataclass(frozen=True)
class Rotation:
    """Centres the cells, and puts the columns in order of variance. It changes no distance."""

    origin: np.ndarray
    matrix: np.ndarray

    @classmethod
    def fit(cls, moments: np.ndarray, sample: np.ndarray) -> Rotation:
        """`moments` are all cells' sums of products, with a last column of ones. The longer tails point up."""
        origin = moments[-1, :-1] / moments[-1, -1]
        axes = np.linalg.eigh(moments[:-1, :-1] / moments[-1, -1] - np.outer(origin, origin))[1][:, ::-1]
        axes = axes * np.where(np.sum(((sample - origin) @ axes) ** 3, axis=0) < 0, -1, 1)
        return cls(origin.astype(np.float32), axes.astype(np.float32))

    def apply(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ self.matrix


def _squares(points: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", points, points)
