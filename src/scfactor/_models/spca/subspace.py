"""A small subspace of the cells, in which the solvers iterate without the data.

With U = X·`basis`ᵀ / √N an orthonormal basis of it, the solvers need only `compact` = UᵀX / √N. Scores
Z = √N · U Qᵀ with orthonormal rows Q have the exact slopes Θ = Q · `compact`, so every objective is exact too.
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
    basis: np.ndarray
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
        # Orthogonalising before the product keeps errors from compounding as the new parts become small.
        known = directions @ self.compact.T
        directions = directions - known @ self.basis
        image = self.covariance.times(directions)
        again = directions @ self.compact.T
        directions, image = directions - again @ self.basis, image - again @ self.compact
        # In these units anything below 1 may be rounding error.
        rounding = 1e-12 * np.sum((directions * self.covariance.magnitudes) ** 2, axis=1)
        unit = np.sqrt(rounding + 1e-15 * np.sum(known**2, axis=1))
        values, vectors = np.linalg.eigh(directions @ image.T / np.outer(unit, unit))
        new = values > max(1, 1e-8 * values[-1])
        mixing = (vectors[:, new] / np.sqrt(values[new])).T / unit
        basis, compact = np.vstack([self.basis, mixing @ directions]), np.vstack([self.compact, mixing @ image])
        return replace(self, basis=basis, compact=compact)

    def spectrum(self, precision: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The variances, descending, and the coordinates of the principal axes, with genes weighted by `precision`."""
        values, vectors = np.linalg.eigh((self.compact * precision) @ self.compact.T)
        return np.maximum(values[::-1], 0), np.ascontiguousarray(vectors.T[::-1])

    def within(self, coordinates: np.ndarray) -> Subspace:
        return replace(self, basis=coordinates @ self.basis, compact=coordinates @ self.compact)


def complement(coordinates: np.ndarray) -> np.ndarray:
    """Orthonormal rows that are orthogonal to the given ones."""
    return np.linalg.qr(coordinates.T, mode="complete")[0].T[len(coordinates) :]


def leading_subspace(
    covariance: Covariance, n_comps: int, seed: int, precision: np.ndarray | float = 1.0, tol: float = 1e-4
) -> Subspace:
    """A restarted block Krylov space, on its principal axes, whose first `n_comps` variances are good to `tol`."""
    width = min(n_comps + _SPARE, covariance.n_genes)
    nothing = np.empty((0, covariance.n_genes))
    space = Subspace(covariance, nothing, nothing, max(6 * n_comps, 80))
    directions = np.random.default_rng(seed).standard_normal((width, covariance.n_genes)) * np.sqrt(precision)
    covariance.progress.plan("principal axes", steps=12)
    before = np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        space = space.widened(directions)
        values, axes = space.spectrum(precision)
        space, values = space.within(axes[: max(space.capacity - width, 3 * width)]), values[:n_comps]
        covariance.progress.step()
        if len(before) == len(values) and np.all(values - before <= tol * values + 1e-14 * values[:1]):
            break
        before, directions = values, space.compact[:width] * precision
    return space
