"""Soft k-means in which every batch sees the clusters at an offset of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._engine.jit import loop_kernel, plain
from scfactor._engine.simd import as_float, f32, fast_exp
from scfactor._engine.source import present_groups
from scfactor._models.clusters import cluster_means, k_means, nearest

# So many cells are enough to find clusters or principal axes.
SAMPLE_CELLS = 2500
# The least size of an average cluster. A batch's mean in a cluster gets half its weight from so many cells.
FEW_CELLS = 14
# The temperature, over the mean squared distance to the nearest centre.
_SOFTNESS = 0.27
# Numbers of clusters. Small clusters would each settle on one batch and see no offset, so large ones go first.
COARSE_TO_FINE = (16, 32, 48, 64)
# A new batch's squared offset is doubted from this multiple of its usual one.
_OUTLYING_OFFSET = 3.0
_EM_ROUNDS = 2


class Mixture(NamedTuple):
    centres: np.ndarray
    """Clusters × dimensions."""
    offsets: np.ndarray
    """Batches × clusters × dimensions."""
    temperature: float

    @classmethod
    def around(cls, points: np.ndarray, n_clusters: int, rng: np.random.Generator) -> Mixture:
        """Plain k-means of a sample, with no offsets."""
        points = plain(points[:: -(-len(points) // SAMPLE_CELLS)], np.float32)
        n_clusters = min(n_clusters, max(len(points) // FEW_CELLS, 1))
        centres = cluster_means(points, k_means(points, n_clusters, rng, 4))
        spread = np.square(points - centres[nearest(points, centres)]).sum(axis=1).mean()
        return cls(centres, np.zeros((1, *centres.shape), np.float32), max(_SOFTNESS * float(spread), 1e-20))

    def memberships(self, points: np.ndarray, batch: np.ndarray) -> np.ndarray:
        """Points × clusters."""
        present, batch = present_groups(batch)
        seen = np.ascontiguousarray((self.centres + self.offsets[present]).transpose(0, 2, 1), np.float32)
        out = np.empty((len(points), len(self.centres)), np.float32)
        _softmax(plain(points, np.float32), batch.astype(np.int32), seen, f32(0.5 / self.temperature), out)
        return out

    def corrected(self, points: np.ndarray, batch: np.ndarray) -> np.ndarray:
        """Each point less the offset that it can expect."""
        out = plain(points, np.float32).copy()
        if self.offsets[present_groups(batch)[0]].any():
            offsets = plain(self.offsets, np.float32)
            for own in _parts(len(out)):
                _subtract_offsets(
                    self.memberships(out[own], batch[own]), batch[own].astype(np.int32), offsets, out[own]
                )
        return out

    def fit_shifts(self, points: np.ndarray, batch: np.ndarray, shifts: np.ndarray, *, fixed: bool) -> np.ndarray:
        """EM for one shift for each batch, from `shifts`, and for the centres unless they are `fixed`."""
        centres, sizes = self.centres, np.bincount(batch, minlength=len(shifts))
        for _ in range(2 * _EM_ROUNDS):
            counts, means = self._replace(centres=centres).with_shifts(shifts)._cluster_means(points, batch)
            trust = _trust(counts)
            shifts = np.einsum("bc,bck->bk", trust, means - centres) / trust.sum(axis=1)[:, None]
            if not fixed:
                shifts -= sizes @ shifts / sizes.sum()
                centres = _pooled(trust, means - shifts[:, None])
        return shifts * (sizes > 0)[:, None]

    def fit_offsets(self, points: np.ndarray, batch: np.ndarray, limits: np.ndarray, *, fixed: bool) -> Mixture:
        """EM for each batch's offset in each cluster. One whose square is above the batch's limit is hardly applied.

        The centres are `fixed` for the batches of a query.
        """
        mixture = self.with_shifts(np.zeros((len(limits), points.shape[1])))
        for _ in range(_EM_ROUNDS):
            counts, means = mixture._cluster_means(points, batch)
            trust = counts / (counts + FEW_CELLS) if fixed else _trust(counts)
            centres = self.centres if fixed else _pooled(trust, means)
            offsets = np.subtract(means, centres, out=means)
            squares = np.einsum("bck,bck->bc", offsets, offsets)
            shares = trust / np.maximum(trust**2 * squares / np.maximum(limits, 1e-30)[:, None], 1)
            offsets *= (shares * _plausibility(trust, squares) if fixed else shares)[:, :, None]
            offsets[np.bincount(batch, minlength=len(limits)) == 0] = 0
            mixture = Mixture(centres.astype(np.float32), offsets.astype(np.float32), self.temperature)
            del means, offsets
        return mixture

    def with_shifts(self, shifts: np.ndarray) -> Mixture:
        return self._replace(offsets=np.repeat(shifts[:, None].astype(np.float32), len(self.centres), axis=1))

    def _cluster_means(self, points: np.ndarray, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By batch and cluster: the sum of the memberships, and the mean."""
        sums = np.zeros(self.offsets.shape)
        counts = np.full(sums.shape[:2], 1e-9)
        points, batch = plain(points, np.float32), batch.astype(np.int32)
        for own in _parts(len(points)):
            _add_up(self.memberships(points[own], batch[own]), batch[own], points[own], counts, sums)
        return counts, np.divide(sums, counts[:, :, None], out=sums)


def _parts(n_points: int) -> list[slice]:
    """With many batches, a sample is most of the cells."""
    return [slice(at, at + 4 * SAMPLE_CELLS) for at in range(0, n_points, 4 * SAMPLE_CELLS)]


def _trust(counts: np.ndarray) -> np.ndarray:
    """The weight of a batch's mean in a cluster. Large clusters all count alike.

    A batch that lacks a population still has a few members in its clusters, which are cells of the types nearby.
    Their mean is not noisy but wrong, and would draw those types together, so the weight starts as the square.
    """
    return counts**2 / (counts**2 + FEW_CELLS**2)


def _pooled(trust: np.ndarray, means: np.ndarray) -> np.ndarray:
    return np.einsum("bc,bck->ck", trust, means) / trust.sum(axis=0)[:, None]


def _plausibility(trust: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """By batch and cluster, near 0 where the offset is far above the batch's usual one: those are other cells."""
    logs = np.log(squares + 1e-30)
    usual = np.exp(np.sum(trust**2 * logs, axis=1) / np.sum(trust**2, axis=1))
    return 1 / (1 + (squares / (_OUTLYING_OFFSET * usual[:, None])) ** 4)


@loop_kernel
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


@loop_kernel
def _subtract_offsets(memberships: np.ndarray, batch: np.ndarray, offsets: np.ndarray, points: np.ndarray) -> None:
    for i in range(len(points)):
        for c in range(memberships.shape[1]):
            share = memberships[i, c]
            for d in range(points.shape[1] if share > 1e-4 else 0):
                points[i, d] -= share * offsets[batch[i], c, d]


@loop_kernel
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
