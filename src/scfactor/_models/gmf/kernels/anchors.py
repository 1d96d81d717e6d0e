"""Anchors: a few dozen typical cells, which stand in for the cells near them.

The cells of an anchor share its Hessian, the zeros of the light genes are expanded round it, and cells that were not in
the sample start from the likeliest one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, Rows
from scfactor._engine.products import as_panels, times
from scfactor._models.clusters import cluster_means, nearest
from scfactor._models.gmf.model.problem import Layout, Problem, State, shares_of
from scfactor._models.gmf.model.sampling import SMALL

# One anchor for so many cells, within bounds. Every anchor costs rank² for each light gene.
_CELLS_PER_ANCHOR, _ANCHOR_RANGE = 120, (24, 64)
# This share of them is seeded at the most remote cells, so that rare types have their own.
_REMOTE_SHARE = 0.3


def anchor_count(problem: Problem) -> int:
    return int(np.clip(problem.n_active // _CELLS_PER_ANCHOR, *_ANCHOR_RANGE))


def fisher_metric(state: State) -> np.ndarray:
    """dᵀ M d is the variance that a change d of a cell's parameters adds to its η, over the genes by their weights."""
    genes = state.without_intercepts(state.genes.astype(np.float32))
    genes[:, : int(state.layout.gene_intercept)] = 0  # the same for all cells
    metric = (genes.T * (state.curvature / max(state.curvature.sum(), 1e-300)).astype(np.float32)) @ genes
    latent = np.arange(state.layout.width)[state.layout.latent]
    metric[latent, latent] += 1e-9  # before the first step the loadings are zero
    return metric


def seed_anchors(problem: Problem, state: State) -> np.ndarray:
    """It draws no random numbers, so that seeds differ as little as they can."""
    active, (values, vectors) = np.flatnonzero(problem.mass), np.linalg.eigh(fisher_metric(state))
    cells = state.cells[active[:: -(-len(active) // SMALL)]]
    points = (cells - cells.mean(axis=0)) @ (vectors * np.sqrt(np.maximum(values, 0)))
    n_anchors = min(anchor_count(problem), len(cells))
    if values[-1] < 1e-10:  # the cells differ only in depth
        return cells.mean(axis=0, keepdims=True)
    n_remote = int(_REMOTE_SHARE * n_anchors)
    centres = points[np.linspace(0, len(points) - 1, n_anchors - n_remote).astype(int)]
    centres = cluster_means(points, nearest(points, centres))
    squares = np.einsum("ij,ij->i", points, points)
    gaps, remote = squares - np.max(2 * points @ centres.T - np.square(centres).sum(axis=1), axis=1), []
    for _ in range(n_remote):
        remote.append(farthest := int(np.argmax(gaps)))
        gaps = np.minimum(gaps, squares + squares[farthest] - 2 * (points @ points[farthest]))
    return cluster_means(cells, nearest(points, np.vstack([centres, points[remote]])))


class Assignment(NamedTuple):
    """Finds each cell's nearest anchor."""

    directions: np.ndarray
    thresholds: np.ndarray

    @classmethod
    def of(cls, state: State) -> Assignment:
        assert state.anchors is not None
        directions = state.anchors @ fisher_metric(state)
        return cls(directions.T, 0.5 * np.einsum("ij,ij->i", directions, state.anchors))

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        return np.argmax(cells @ self.directions - self.thresholds, axis=1)


class _Counted(NamedTuple):
    """One modality of a `Placement`."""

    modality: int
    intercept: int
    log_totals: np.ndarray
    """Batches × anchors: the log of the summed means, at a cell intercept of 0."""
    panels: np.ndarray


class Placement(NamedTuple):
    """For log-linear counts an anchor's likelihood depends on a cell only through yᵀV and its total."""

    layout: Layout
    scores: np.ndarray
    parts: list[_Counted]

    @classmethod
    def of(cls, problem: Problem, fitted: State) -> Placement | None:
        """From a state fitted to a sample; `None` for models that it does not suit."""
        layout = fitted.layout
        if layout.n_gene_terms > layout.cell_intercept or not layout.rank or problem.has_offset_layer:
            return None
        scores, parts = None, []
        for index, part in enumerate(problem.modalities(layout)):
            # Of several modalities only the sparse ones are near enough to Poisson to be added up.
            is_sparse = not problem.parts or (problem.sparsity is not None and problem.sparsity.values_per_cell[index])
            if not part.likelihood.is_log_counts or part.intercept is None or part.has_gaps or not is_sparse:
                continue
            if scores is None:
                scores = (seed_anchors(problem, fitted) if fitted.anchors is None else fitted.anchors)[:, layout.latent]
            own = part.columns
            eta = scores @ fitted.loadings[own].T + (fitted.genes[own, 0] if layout.gene_intercept else 0)
            peak = eta.max(axis=1)
            log_totals = np.log(np.exp(fitted.batch_effects[:, own]) @ np.exp(eta - peak[:, None]).T) + peak
            table = np.zeros((problem.n_genes, layout.rank + 1))
            table[own, :-1], table[own, -1] = fitted.loadings[own], 1
            parts.append(_Counted(index, part.intercept, log_totals.astype(np.float32), as_panels(table, np.float32)))
        return None if scores is None else cls(layout, scores, parts)

    def place(self, block: Block, rows: Rows, cells: np.ndarray) -> None:
        """Overwrite the scores and intercepts in `cells`."""
        found = [times(block, part.panels, self.layout.rank + 1) for part in self.parts]
        shares = [shares_of(rows)[:, [part.modality]] for part in self.parts]
        fits = [
            share * (own[:, :-1] @ self.scores.T - own[:, -1:] * part.log_totals[rows["batch"]])
            for part, own, share in zip(self.parts, found, shares, strict=True)
        ]
        best, placed = (
            np.argmax(sum(fits), axis=1),
            (rows["weight"] > 0) & np.any([own[:, -1] for own in found], axis=0),
        )
        cells[placed, self.layout.latent] = self.scores[best[placed]]
        for part, own in zip(self.parts, found, strict=True):
            seen = placed & (own[:, -1] > 0)
            depth = np.log(own[seen, -1]) - part.log_totals[rows["batch"][seen], best[seen]] - rows["offset"][seen]
            cells[seen, self.layout.z.start + part.intercept] = depth
