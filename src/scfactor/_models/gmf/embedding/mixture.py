"""Soft k-means in which every batch sees the clusters at an offset of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._engine.jit import kernel, plain
from scfactor._engine.simd import as_float, f32, fast_exp
from scfactor._models.clusters import cluster_means, k_means, nearest

# A cluster's offset in a batch is trusted as far as it has more cells than this.
_PRIOR_CELLS = 14.0
# Fewer clusters are made where they would have fewer cells than this.
_LEAST_CLUSTER = 15
# A new batch's squared offset is doubted from this multiple of its usual one.
_UNUSUAL = 3.0
# Between shifts and centres, for each set of memberships.
_ALTERNATIONS = 8


class Mixture(NamedTuple):
    centres: np.ndarray
    """Clusters × dimensions."""
    offsets: np.ndarray
    """Batches × clusters × dimensions."""
    temperature: float

    @classmethod
    def around(cls, points: np.ndarray, n_clusters: int, softness: float, rng: np.random.Generator) -> Mixture:
        """Plain k-means, with a temperature of `softness` times the mean squared distance to the nearest centre."""
        points = plain(points, np.float32)
        n_clusters = min(n_clusters, max(len(points) // _LEAST_CLUSTER, 1))
        centres = cluster_means(points, k_means(points, n_clusters, rng, 4))
        spread = np.square(points - centres[nearest(points, centres)]).sum(axis=1).mean()
        return cls(centres, np.zeros((1, *centres.shape), np.float32), max(softness * float(spread), 1e-20))

    def memberships(self, points: np.ndarray, batch: np.ndarray) -> np.ndarray:
        """Points × clusters."""
        seen = np.ascontiguousarray((self.centres + self.offsets).transpose(0, 2, 1), np.float32)
        out = np.empty((len(points), len(self.centres)), np.float32)
        _softmax(plain(points, np.float32), batch.astype(np.int32), seen, f32(0.5 / self.temperature), out)
        return out

    def corrected(self, points: np.ndarray, batch: np.ndarray) -> np.ndarray:
        """Each point less the offset that it can expect."""
        out = plain(points, np.float32).copy()
        if self.offsets.any():
            offsets = plain(self.offsets, np.float32)
            _subtract_offsets(self.memberships(out, batch), batch.astype(np.int32), offsets, out)
        return out

    def fit_shifts(
        self, points: np.ndarray, batch: np.ndarray, shifts: np.ndarray, n_rounds: int, *, move_centres: bool
    ) -> np.ndarray:
        """EM for one shift for each batch, from `shifts`. A batch without points gets none."""
        centres, sizes = self.centres, np.bincount(batch, minlength=len(shifts))
        for _ in range(n_rounds):
            trust, means = self._replace(centres=centres).with_shifts(shifts)._cluster_means(points, batch)
            by_batch, by_cluster = np.einsum("bc,bck->bk", trust, means), np.einsum("bc,bck->ck", trust, means)
            for _ in range(_ALTERNATIONS if move_centres else 1):
                shifts = (by_batch - trust @ centres) / trust.sum(axis=1)[:, None]
                if move_centres:
                    shifts -= sizes @ shifts / sizes.sum()
                    centres = (by_cluster - trust.T @ shifts) / trust.sum(axis=0)[:, None]
        return shifts * (sizes > 0)[:, None]

    def fit_offsets(
        self, points: np.ndarray, batch: np.ndarray, limits: np.ndarray, n_rounds: int, *, move_centres: bool
    ) -> Mixture:
        """EM for each batch's offset in each cluster. One whose square is above the batch's limit is hardly applied."""
        mixture = self.with_shifts(np.zeros((len(limits), points.shape[1])))
        for _ in range(n_rounds):
            trust, means = mixture._cluster_means(points, batch)
            pooled = np.einsum("bc,bck->ck", trust, means) / trust.sum(axis=0)[:, None]
            centres = pooled if move_centres else self.centres
            offsets = trust[:, :, None] * (means - centres)
            offsets /= np.maximum(np.square(offsets).sum(axis=2) / np.maximum(limits, 1e-30)[:, None], 1)[:, :, None]
            if not move_centres:
                offsets *= _plausibility(trust, np.square(means - centres).sum(axis=2))[:, :, None]
            offsets[np.bincount(batch, minlength=len(limits)) == 0] = 0
            mixture = Mixture(centres.astype(np.float32), offsets.astype(np.float32), self.temperature)
        return mixture

    def with_shifts(self, shifts: np.ndarray) -> Mixture:
        return self._replace(offsets=np.repeat(shifts[:, None].astype(np.float32), len(self.centres), axis=1))

    def _cluster_means(self, points: np.ndarray, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By batch and cluster: how far its mean is trusted, and that mean. Large clusters all count alike."""
        sums = np.zeros(self.offsets.shape)
        counts = np.full(sums.shape[:2], 1e-9)
        _add_up(self.memberships(points, batch), batch.astype(np.int32), plain(points, np.float32), counts, sums)
        return counts / (counts + _PRIOR_CELLS), sums / counts[:, :, None]


def _plausibility(trust: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """By batch and cluster, near 0 where the offset is far above the batch's usual one: those are other cells."""
    logs = np.log(squares + 1e-30)
    usual = np.exp(np.sum(trust**2 * logs, axis=1) / np.sum(trust**2, axis=1))
    return 1 / (1 + (squares / (_UNUSUAL * usual[:, None])) ** 4)


@kernel
def _softmax(points: np.ndarray, batch: np.ndarray, centres: np.ndarray, sharpness: float, out: np.ndarray) -> None:
    bits = out.view(np.int32)
    for i in range(len(points)):
        b = batch[i]
        for c in range(out.shape[1]):
            out[i, c] = 0
        for d in range(points.shape[1]):
            value = points[i, d]
            for c in range(out.shape[1]):
                out[i, c] += (value - centres[b, d, c]) * (value - centres[b, d, c])
        # Non-negative floats are ordered like their bits, whose minimum vectorises.
        least_bits, total = bits[i, 0], f32(0)
        for c in range(out.shape[1]):
            least_bits = min(least_bits, bits[i, c])
        least = as_float(least_bits)
        for c in range(out.shape[1]):
            # The floor keeps later products clear of subnormal numbers, which are slow.
            out[i, c] = fast_exp(max(sharpness * (least - out[i, c]), f32(-30)))
            total += out[i, c]
        scale = f32(1) / total
        for c in range(out.shape[1]):
            out[i, c] *= scale


@kernel
def _subtract_offsets(memberships: np.ndarray, batch: np.ndarray, offsets: np.ndarray, points: np.ndarray) -> None:
    for i in range(len(points)):
        for c in range(memberships.shape[1]):
            share = memberships[i, c]
            for d in range(points.shape[1] if share > 1e-4 else 0):
                points[i, d] -= share * offsets[batch[i], c, d]


@kernel
def _add_up(
    memberships: np.ndarray, batch: np.ndarray, points: np.ndarray, counts: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(points)):
        for c in range(memberships.shape[1]):
            share = memberships[i, c]
            if share > 1e-4:
                counts[batch[i], c] += share
                for d in range(points.shape[1]):
                    sums[batch[i], c, d] += share * points[i, d]
