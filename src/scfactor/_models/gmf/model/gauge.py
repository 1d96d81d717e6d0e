"""Changes of the parameters that leave every η as it is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._engine.source import block_height
from scfactor._models.gmf.model.problem import Layout, Problem, State


class Gauge(NamedTuple):
    """cells ← (cells − shift[batch]) @ forward, and genes ← genes @ backward, with backward = forward⁻ᵀ."""

    shift: np.ndarray
    forward: np.ndarray
    backward: np.ndarray

    @classmethod
    def of(cls, shift: np.ndarray, forward: np.ndarray) -> Gauge:
        return cls(shift, forward, np.linalg.inv(forward).T)

    @classmethod
    def identity(cls, n_batches: int, width: int) -> Gauge:
        return cls(np.zeros((n_batches, width)), np.eye(width), np.eye(width))

    def then(self, other: Gauge) -> Gauge:
        shift = self.shift + other.shift @ self.backward.T
        return Gauge(shift, self.forward @ other.forward, self.backward @ other.backward)

    def inverse(self) -> Gauge:
        return Gauge(-self.shift @ self.forward, self.backward.T, self.forward.T)

    def then_latent(self, latent: slice, transform: np.ndarray) -> Gauge:
        """This, followed by U ← U @ transform."""
        forward = self.forward.copy()
        forward[:, latent] = forward[:, latent] @ transform
        return Gauge.of(self.shift, forward)

    def apply(self, problem: Problem, state: State) -> None:
        shift, forward = self.shift.astype(np.float32), self.forward.astype(np.float32)
        batch, active = problem.rows["batch"], problem.rows["weight"] > 0

        def change(rows: slice) -> None:
            moved = (state.cells[rows] - shift[batch[rows]]) @ forward
            # Cells that are left out keep their zero scores.
            np.copyto(state.cells[rows], moved, where=True if active[rows].all() else active[rows, None])

        problem.source.runtime.map_ranges(change, problem.n_cells, block_height(state.layout.width))
        if state.anchors is not None:
            typical = np.bincount(batch, minlength=len(shift)).astype(np.float32) @ shift / len(batch)
            state.anchors = (state.anchors - typical) @ forward
        state.genes, state.batch_effects = self.on_genes(state.genes, state.batch_effects, state.layout)

    def on_genes(self, genes: np.ndarray, effects: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """The genes' first columns, or a step in them, and batch effects that sum to zero."""
        own = slice(0, genes.shape[1])
        moved, genes = self.shift[:, own] @ genes.T, genes @ self.backward[own, own]
        moved += effects
        if layout.gene_intercept:
            common = moved.mean(axis=0)
            moved -= common
            genes[:, 0] += common
        return genes, moved


def beyond_terms(state: State, gene_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of a weighted regression of V on Z, and the weighted Gram matrix of its residuals."""
    root = np.sqrt(gene_weights)[:, None]
    terms, rest = root * state.genes[:, state.layout.z], root * state.loadings
    slopes = np.linalg.pinv(terms) @ rest
    rest -= np.dot(terms, slopes)
    return slopes, rest.T @ rest


def fisher_axes(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of a typical cell's information about its scores."""
    information, axes = np.linalg.eigh(beyond_terms(state, state.curvature)[1])
    return np.maximum(information, 1e-10 * information.max(initial=0) + 1e-300), axes


def singular_bases(score_gram: np.ndarray, loading_gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """T and the descending singular values σ of U Vᵀ, with (U T)ᵀ(U T) = diag(σ²) and V T⁻ᵀ orthonormal."""
    # The small addition keeps a dying component's scale, and so the inverse, well defined.
    left, right = (
        np.linalg.cholesky(gram + np.diag(1e-9 * gram.diagonal() + 1e-12 * np.trace(gram) + 1e-100))
        for gram in (score_gram, loading_gram)
    )
    _, strengths, rotation = np.linalg.svd(left.T @ right)
    return right @ rotation.T, strengths


def orthogonalizing(
    state: State,
    moments: np.ndarray,
    batch_moments: np.ndarray,
    gene_weights: np.ndarray,
    shifts: np.ndarray | None = None,
) -> tuple[Gauge, np.ndarray, np.ndarray]:
    """The gauge that gives Xᵀ[U | Γ] = 0, batches included, and Zᵀ diag(w) V = 0; then UᵀU and Vᵀ diag(w) V.

    With `shifts`, each batch's [U | Γ] is moved by its own, and only all cells together are centred.
    """
    layout = state.layout
    x, latent, z, free = layout.x, layout.latent, layout.z, layout.cell_free
    shift, forward = np.zeros((len(batch_moments), layout.width)), np.eye(layout.width)
    if layout.gene_intercept:
        means = batch_moments[:, 1:] / np.maximum(batch_moments[:, :1], 1e-300)
        moments = moments - means.T @ batch_moments[:, 1:]
        x = slice(1, x.stop)
    slopes = np.linalg.lstsq(moments[x, x], moments[x, free])[0]
    forward[x, free] = -slopes
    if layout.gene_intercept:
        shift[:, free] = means[:, free] - means[:, x] @ slopes
    moments = forward.T @ moments @ forward
    if shifts is not None:
        sizes, left = batch_moments[:, 0], shift[:, free] - shifts
        left -= np.average(left, axis=0, weights=sizes)
        shift[:, free] -= left
        moments[free, free] += (left.T * sizes) @ left
    values, vectors = np.linalg.eigh(moments[latent, latent])
    score_gram = (vectors * np.maximum(values, 0)) @ vectors.T  # rounding can leave it indefinite
    overlap, loading_gram = beyond_terms(state, gene_weights)
    forward[:, z] += forward[:, latent] @ overlap.T
    return Gauge.of(shift, forward), score_gram, loading_gram


def batch_means(state: State, batch_moments: np.ndarray) -> np.ndarray:
    """Of [U | Γ]."""
    return batch_moments[:, 1:][:, state.layout.cell_free] / np.maximum(batch_moments[:, :1], 1e-300)


def cheapest_shifts(
    problem: Problem, state: State, sizes: np.ndarray, sums: np.ndarray, effects: np.ndarray, effect_ridge: float
) -> np.ndarray:
    """How much of each batch's [U | Γ], which add up to `sums`, to hand over to its gene effects.

    The likelihood is indifferent, so the two penalties decide.
    """
    basis, ridge = state.genes[:, state.layout.cell_free], state.cell_ridge(problem)
    pull = sums * ridge - effect_ridge * (effects @ basis)
    stiffness = sizes[:, None, None] * np.diag(ridge) + effect_ridge * basis.T @ basis
    floor = 1e-12 * np.trace(stiffness, axis1=1, axis2=2)[:, None, None] + 1e-300
    return np.linalg.solve(stiffness + floor * np.eye(len(ridge)), pull[:, :, None])[:, :, 0]


def rebalance(problem: Problem, state: State, moments: np.ndarray, batch_moments: np.ndarray) -> Gauge:
    """Move to the smallest penalty that gives the same η, with UᵀU = VᵀV diagonal, and return the change."""
    if problem.held.any():
        # Such batches are centred as one.
        pooled, batch_moments = batch_moments[problem.held].sum(axis=0), batch_moments.copy()
        batch_moments[problem.held] = pooled / problem.held.sum()
    shifts = None
    if problem.shrinks_batches and problem.n_batches > 1:
        shifts, free = batch_means(state, batch_moments), ~problem.held
        sizes, effects = batch_moments[free, 0], state.batch_effects[free]
        shifts[free] = cheapest_shifts(
            problem, state, sizes, shifts[free] * sizes[:, None], effects, problem.batch_ridge
        )
    gauge, score_gram, loading_gram = orthogonalizing(state, moments, batch_moments, state.gene_penalty, shifts)
    if state.layout.rank and min(np.trace(score_gram), np.trace(loading_gram)) > 1e-20:
        transform, strengths = singular_bases(score_gram, loading_gram)
        gauge = gauge.then_latent(state.layout.latent, transform / np.sqrt(strengths))
    gauge.apply(problem, state)
    return gauge
