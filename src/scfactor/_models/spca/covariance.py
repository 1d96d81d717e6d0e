"""The covariance of the genes as an operator, which is all that the solvers know of the data.

They iterate without it in a small subspace of the cells.
With U = X·`basis`ᵀ / √N an orthonormal basis of it, the solvers need only `compact` = UᵀX / √N. Scores
Z = √N · U Qᵀ with orthonormal rows Q have the exact slopes Θ = Q · `compact`, so every objective is exact too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from scfactor._engine import Runtime
from scfactor._engine.runtime import Progress
from scfactor._models.rank import ROUGH_TOL
from scfactor._models.svd import SPARE_VECTORS

Product = Callable[[np.ndarray], np.ndarray]
BAND = 256
"""So many genes of a genes × genes matrix are worked on at once."""
WIDE = 8 * BAND
"""From so many genes on, it pays to share out their products, and to leave genes out for a while."""
_MOST_ROUNDS = 200
_JITTERS = (1e-12, 1e-9, 1e-6, 1e-5, 1e-4, 1e-3)


@dataclass(frozen=True)
class Covariance:
    """S = XᵀX / N, for X after centring, regression and scaling."""

    times: Product
    """From rows D to D·S."""
    variances: np.ndarray
    magnitudes: np.ndarray
    """Each gene's root mean square before centring, which sets the rounding error of `times`."""
    n_cells: int
    n_free: int
    """The cells, less the terms that were regressed out."""
    runtime: Runtime
    progress: Progress
    peaks: np.ndarray
    """How far each gene's largest value lies above its mean; 0 if that is not known."""

    @property
    def n_genes(self) -> int:
        return len(self.variances)

    @property
    def varying(self) -> np.ndarray:
        """Genes whose variance is more than rounding error."""
        return self.variances > 1e-11 * self.magnitudes**2

    def standard_deviations(self) -> np.ndarray:
        """With N − 1 in the denominator, as in `sc.pp.scale`."""
        return np.sqrt(np.maximum(self.variances, 0) * self.n_cells / max(self.n_cells - 1, 1))

    def restricted(self, genes: np.ndarray, scale: np.ndarray) -> Covariance:
        """The covariance of the marked `genes`, each divided by its `scale`."""
        scale = scale[genes]

        def times(rows: np.ndarray) -> np.ndarray:
            if genes.all():
                return self.times(rows / scale) / scale
            wide = np.zeros((self.n_genes, len(rows)))
            wide[genes] = (rows / scale).T
            return np.divide(self.times(wide.T).T[genes].T, scale, order="C")

        variances, magnitudes = self.variances[genes] / scale**2, self.magnitudes[genes] / scale
        return replace(self, times=times, variances=variances, magnitudes=magnitudes, peaks=self.peaks[genes] / scale)

    def deflated(self, slopes: np.ndarray) -> Covariance:
        """The covariance of what is left after regression on orthonormal scores with these `slopes`."""
        return replace(
            self,
            times=lambda rows: self.times(rows) - (rows @ slopes.T) @ slopes,
            variances=self.variances - np.sum(slopes**2, axis=0),
        )

    def without(self, part: Covariance) -> Covariance:
        """The covariance of the cells that are not in `part`."""
        rest = self.n_cells - part.n_cells
        whole_share, part_share = self.n_cells / rest, part.n_cells / rest
        return replace(
            self,
            times=lambda rows: whole_share * self.times(rows) - part_share * part.times(rows),
            variances=whole_share * self.variances - part_share * part.variances,
            n_cells=rest,
            n_free=self.n_free - part.n_free,
        )


def matrix_product(matrix: np.ndarray, runtime: Runtime) -> Product:
    """Multiplication by a symmetric matrix, in fixed bands so that the bits do not depend on the threads."""
    return lambda rows: np.hstack(runtime.map_ranges(lambda band: rows @ matrix[band].T, len(matrix), BAND))


def given_covariance(matrix: np.ndarray, n_cells: int, centred: bool, runtime: Runtime) -> Covariance:
    """From a matrix with N − 1 in the denominator, as `numpy.cov` gives. It is changed in place."""
    if n_bad := int(np.sum(~np.isfinite(matrix))):
        raise ValueError(f"The covariance matrix has {n_bad:,} NaN or infinite values. Drop those genes.")
    spread = np.sqrt(np.abs(matrix.diagonal()))
    if np.any(np.abs(matrix - matrix.T) > 1e-4 * np.outer(spread, spread)):
        raise ValueError("The covariance matrix is not symmetric. For cells × genes, pass AnnData and no `n_samples`.")
    matrix += matrix.T
    matrix *= 0.5 * (n_cells - 1) / n_cells
    matrix[np.diag_indices_from(matrix)] *= 1 + _least_jitter(matrix)
    variances = matrix.diagonal().copy()
    product = matrix_product(matrix, runtime)
    peaks = np.zeros(len(variances))
    return Covariance(
        product, variances, np.sqrt(variances), n_cells, n_cells - centred, runtime, runtime.progress, peaks
    )


def _least_jitter(matrix: np.ndarray) -> float:
    """The relative rise of the diagonal that undoes negative eigenvalues left by rounding."""
    diagonal = matrix.diagonal()
    for jitter in _JITTERS:
        trial = matrix.copy()
        np.fill_diagonal(trial, np.where(matrix.any(axis=0), diagonal * (1 + jitter), 1))
        if linalg.lapack.dpotrf(trial.T, overwrite_a=True, clean=False)[1] == 0:
            return jitter
    raise ValueError(
        "The covariance matrix is not positive semi-definite. "
        "Compute all its entries from the same samples, or set its negative eigenvalues to zero."
    )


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
        known = self._inner(directions, self.compact)
        directions -= self._mixed(known, self.basis)
        image = self.covariance.times(directions)
        again = self._inner(directions, self.compact)
        directions -= self._mixed(again, self.basis)
        image -= self._mixed(again, self.compact)
        # In these units anything below 1 may be rounding error.
        rounding = 1e-12 * np.square(directions) @ self.covariance.magnitudes**2
        unit = np.sqrt(rounding + 1e-15 * np.sum(known**2, axis=1))
        values, vectors = np.linalg.eigh(self._inner(directions, image) / np.outer(unit, unit))
        new = values > max(1, 1e-8 * values[-1])
        mixing = (vectors[:, new] / np.sqrt(values[new])).T / unit
        basis, compact = self._mixed(mixing, directions, self.basis), self._mixed(mixing, image, self.compact)
        return replace(self, basis=basis, compact=compact)

    def spectrum(
        self, precision: np.ndarray | None = None, among: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variances, descending, and the coordinates of the principal axes.

        Genes may be weighted by `precision`, and the axes held to the span of the orthonormal coordinates `among`.
        """
        weighted = self.compact if precision is None else self.compact * np.sqrt(precision)
        among = np.eye(len(self)) if among is None else among
        values, vectors = np.linalg.eigh(among @ self._inner(weighted, weighted) @ among.T)
        return np.maximum(values[::-1], 0), np.ascontiguousarray(vectors.T[::-1]) @ among

    def within(self, coordinates: np.ndarray) -> Subspace:
        return replace(self, basis=self._mixed(coordinates, self.basis), compact=self._mixed(coordinates, self.compact))

    def _inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`left @ right.T`, in fixed bands of genes."""
        return np.sum(self._by_band(lambda band: left[:, band] @ right[:, band].T), axis=0)

    def _mixed(self, mixing: np.ndarray, rows: np.ndarray, above: np.ndarray | None = None) -> np.ndarray:
        """`mixing @ rows`, below the rows `above`."""
        above = rows[:0] if above is None else above
        result = np.empty((len(above) + len(mixing), rows.shape[1]))

        def fill(band: slice) -> None:
            result[: len(above), band] = above[:, band]
            np.matmul(mixing, rows[:, band], out=result[len(above) :, band])

        self._by_band(fill)
        return result

    def _by_band(self, work: Callable[[slice], Any]) -> list[Any]:
        n_genes = self.covariance.n_genes
        return [work(slice(None))] if n_genes <= WIDE else self.covariance.runtime.map_ranges(work, n_genes, WIDE)


def complement(coordinates: np.ndarray) -> np.ndarray:
    """Orthonormal rows that are orthogonal to the given ones."""
    return np.linalg.qr(coordinates.T, mode="complete")[0].T[len(coordinates) :]


def leading_subspace(
    covariance: Covariance, n_comps: int, seed: int, precision: np.ndarray | None = None, tol: float = ROUGH_TOL
) -> Subspace:
    """A restarted block Krylov space, on its principal axes, whose first `n_comps` variances are good to `tol`."""
    width, weights = min(n_comps + SPARE_VECTORS, covariance.n_genes), 1.0 if precision is None else precision
    nothing = np.empty((0, covariance.n_genes))
    space = Subspace(covariance, nothing, nothing, max(4 * n_comps, 80))
    directions = np.random.default_rng(seed).standard_normal((width, covariance.n_genes)) * np.sqrt(weights)
    covariance.progress.plan("principal axes", steps=12)
    before = np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        space = space.widened(directions)
        values, axes = space.spectrum(precision)
        values = values[:n_comps]
        covariance.progress.step()
        if len(before) == len(values) and np.all(values - before <= tol * values + 1e-14 * values[:1]):
            break
        before, directions = values, axes[:width] @ space.compact * weights
        if len(space) > max(space.capacity, 3 * width):
            space = space.within(axes[: max(space.capacity // 2, 2 * width)])
            axes = np.eye(len(space))
    return space.within(axes[: space.capacity])
