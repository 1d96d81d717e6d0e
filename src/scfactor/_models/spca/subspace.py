"""A small subspace of the cells, in which the solvers iterate without the data.

With U an orthonormal basis of it, `compact` = UᵀX / √N is all that has to be kept. Scores Z = √N · U Qᵀ with
orthonormal rows Q have the exact slopes Θ = Q · `compact`, so every objective is exact too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scfactor._models.spca.covariance import Covariance

_SPARE = 10
_MOST_ROUNDS = 200


@dataclass(frozen=True)
class Subspace:
    covariance: Covariance
    compact: np.ndarray
    capacity: int
    """The dimension beyond which it is cut back."""

    def __len__(self) -> int:
        return len(self.compact)

    def widened(self, directions: np.ndarray) -> Subspace:
        """With the scores X·dᵀ of each row d added, at the cost of one product. Old coordinates stay valid."""
        directions = directions[directions.any(axis=1)]
        if not len(directions):
            return self
        image = self.covariance.times(directions)
        # In these units anything below 1 may be rounding error.
        rounding = 1e-15 * (np.abs(directions) @ self.covariance.magnitudes) ** 2
        unit = np.sqrt(1e-11 * np.abs(np.sum(image * directions, axis=1)) + rounding)[:, None]
        directions = directions / unit
        image = image / unit - (directions @ self.compact.T) @ self.compact
        values, vectors = np.linalg.eigh(directions @ image.T)
        new = values > max(len(values), 1e-11 * values[-1])
        return replace(self, compact=np.vstack([self.compact, (vectors[:, new] / np.sqrt(values[new])).T @ image]))

    def spectrum(self, precision: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The variances, descending, and the coordinates of the principal axes, with genes weighted by `precision`."""
        values, vectors = np.linalg.eigh((self.compact * precision) @ self.compact.T)
        return np.maximum(values[::-1], 0), np.ascontiguousarray(vectors.T[::-1])

    def within(self, coordinates: np.ndarray) -> Subspace:
        return replace(self, compact=coordinates @ self.compact)


def complement(coordinates: np.ndarray) -> np.ndarray:
    """Orthonormal rows that are orthogonal to the given ones."""
    return np.linalg.qr(coordinates.T, mode="complete")[0].T[len(coordinates) :]


def leading_subspace(
    covariance: Covariance, n_comps: int, seed: int, precision: np.ndarray | float = 1.0, tol: float = 1e-4
) -> Subspace:
    """A restarted block Krylov space, on its principal axes, whose first `n_comps` variances are good to `tol`."""
    width = min(n_comps + _SPARE, covariance.n_genes)
    space = Subspace(covariance, np.empty((0, covariance.n_genes)), max(6 * n_comps, 80))
    directions = np.random.default_rng(seed).standard_normal((width, covariance.n_genes)) * np.sqrt(precision)
    covariance.runtime.progress.plan("principal axes", steps=12)
    before = np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        space = space.widened(directions)
        values, axes = space.spectrum(precision)
        space, values = space.within(axes[: max(space.capacity - width, 3 * width)]), values[:n_comps]
        covariance.runtime.progress.step()
        if len(before) == len(values) and np.all(values - before <= tol * values + 1e-14 * values[:1]):
            break
        before, directions = values, space.compact[:width] * precision
    return space
