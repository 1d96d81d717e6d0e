"""Tissue sections: a graph of neighbours, and the part of a fit that they share. Ordinary fits never come here.

Values y are smoothed to the x that minimises Σ (xᵢ − yᵢ)² + λ Σ aᵢⱼ (xᵢ − xⱼ)², over the cells and the edges.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from scfactor._engine import Runtime
from scfactor._models.design import group_means, group_sums
from scfactor._models.gmf.embedding.pipeline import Shrinkage

N_NEIGHBOURS = 6
"""As on a hexagonal grid. How far the smoothing reaches is up to λ."""
# A longer edge, in typical distances between neighbours, would bridge empty glass.
_LONGEST_EDGE = 10
_CANDIDATES = np.geomspace(0.01, 10, 7)
_TRIAL_CELLS, _HELD_OUT = 6000, 1 / 15
# Clusters suffer more from noise, and less from blur, than a prediction does.
_FOR_DOMAINS = 3.0
# From so many standard errors on, an axis's autocorrelation counts in full.
_CLEAR = 3.0
# Without a little of its own, a cell's nearest in the embedding are those beside it, and Leiden finds only patches.
_OWN_SHARE = 0.1
_TELLING_CELLS = 200
_COLUMNS_AT_ONCE = 4


def neighbour_graph(places: np.ndarray, sections: np.ndarray, n_jobs: int) -> sparse.csr_array:
    """Directed, from each cell to its nearest in the same section."""
    edges = [np.empty((2, 0), np.int32)]
    for cells in np.split(np.argsort(sections, kind="stable").astype(np.int32), np.cumsum(np.bincount(sections))):
        if (count := min(N_NEIGHBOURS + 1, len(cells))) > 1:
            distances, near = KDTree(places[cells]).query(places[cells], count, workers=n_jobs)
            typical = np.median(distances[distances > 0]) if distances.any() else 0
            kept = distances <= _LONGEST_EDGE * typical
            edges.append(np.array([cells[np.nonzero(kept)[0]], cells[near[kept]]]))
    pairs = np.hstack(edges)
    return sparse.csr_array((np.ones(pairs.shape[1], np.float32), tuple(pairs)), (len(places), len(places)))


def within_sections(graph: sparse.csr_array, sections: np.ndarray, active: np.ndarray) -> sparse.csr_array:
    """Symmetric, among the `active` cells, and with the weight that λ is measured for."""
    edges = graph.tocoo()
    first, second = edges.coords
    kept = (first != second) & (sections[first] == sections[second]) & active[first] & active[second]
    half = sparse.csr_array((edges.data[kept].astype(np.float32), (first[kept], second[kept])), graph.shape)
    return (half + half.T) * np.float32(N_NEIGHBOURS * active.sum() / (2 * half.sum() or 1))


def smooth(graph: sparse.csr_array, values: np.ndarray, strength: float, seen: np.ndarray | float = 1.0) -> np.ndarray:
    """By conjugate gradients. Cells that are not `seen` get their values from the others alone."""
    diagonal = (seen + strength * graph.sum(axis=1) + 1e-6).astype(np.float32)
    root = 1 / np.sqrt(diagonal)[:, None]
    coupling = sparse.csr_array(graph.multiply(root * np.float32(strength)).multiply(root.T))
    residual = (values * np.reshape(seen, (-1, 1)) * root).astype(np.float32)
    solution, direction, size = np.zeros_like(residual), residual.copy(), np.vdot(residual, residual)
    enough = 1e-5 * size
    while size > enough:
        image = direction - coupling @ direction
        step = size / np.vdot(direction, image)
        solution += step * direction
        residual -= step * image
        before, size = size, np.vdot(residual, residual)
        direction = residual + size / before * direction
    return solution * root


def _products(graph: sparse.csr_array, values: np.ndarray, sections: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariances of neighbours, and of each cell with itself, within sections."""
    degrees = graph.sum(axis=1)
    centred = values - group_means(values, sections, sections.max() + 1, degrees).astype(np.float32)[sections]
    total = max(float(degrees.sum()), 1)
    shared, own = centred.T @ (graph @ centred), (centred.T * degrees) @ centred
    return shared.astype(float) / total, own.astype(float) / total


def autocorrelations(graph: sparse.csr_array, values: np.ndarray, sections: np.ndarray) -> np.ndarray:
    """Moran's I of each column."""
    shared, own = _products(graph, values, sections)
    return shared.diagonal() / np.maximum(own.diagonal(), 1e-30)


def without_structure(graph: sparse.csr_array, values: np.ndarray, sections: np.ndarray) -> np.ndarray:
    """Marks the sections that are large enough to tell, and in which no column's Moran's I is beyond chance."""
    degrees, count = graph.sum(axis=1), sections.max() + 1
    centred = values - group_means(values, sections, count, degrees).astype(np.float32)[sections]
    shared, own = (
        group_sums(centred * each, sections, count) for each in (graph @ centred, centred * degrees[:, None])
    )
    squares, totals = (np.bincount(sections, each, count) for each in (graph.power(2).sum(axis=1), degrees))
    chance = np.sqrt(2 * squares) / np.maximum(totals, 1)
    return ((shared / (own + 1e-30)).max(axis=1) < (_CLEAR + 1) * chance) & (np.bincount(sections) >= _TELLING_CELLS)


def held_out_strength(graph: sparse.csr_array, values: np.ndarray, rng: np.random.Generator) -> float:
    """The λ under which the other cells predict some hidden ones best, in patches of the tissue."""
    linked = graph.sum(axis=1) > 0
    inside = linked & (rng.random(len(values)) < (1 if len(values) <= _TRIAL_CELLS else 20 / linked.sum()))
    while inside.sum() < min(_TRIAL_CELLS, linked.sum()):
        grown = inside | (graph @ inside > 0)
        inside = grown if grown.sum() > inside.sum() else inside | (linked & (rng.random(len(values)) < 0.01))
    # Little tissue is used several times, with other cells hidden.
    n_copies = min(-(-_TRIAL_CELLS // (2 * inside.sum())), round(1 / _HELD_OUT))
    graph, values = (
        sparse.block_diag([graph[inside][:, inside]] * n_copies, "csr"),
        np.tile(values[inside], (n_copies, 1)),
    )
    hidden = rng.random(len(values)) < _HELD_OUT
    # Their neighbours go too, since counts spill over and cells of a type huddle, which makes no domain.
    unseen = hidden | (graph @ hidden > 0)
    errors = np.array([np.sum((smooth(graph, values, each, ~unseen) - values)[hidden] ** 2) for each in _CANDIDATES])
    if (best := int(errors.argmin())) in {0, len(errors) - 1}:
        return float(_CANDIDATES[best])
    curvature, slope, _ = np.polyfit(
        np.log(_CANDIDATES[best - 1 : best + 2]), errors[best - 1 : best + 2].astype(float), 2
    )
    return float(np.exp(-slope / (2 * curvature)))


def even_metric(points: np.ndarray, scores: np.ndarray, loadings: np.ndarray, share: float) -> np.ndarray:
    """A map of the embedding, after which a `share` of its squared distances are ones in which all genes vary equally.

    The embedding makes much of a few strong markers, as cell types need. Domains differ a little in many genes.
    """
    some = slice(None, None, len(points) // (3 * _TRIAL_CELLS) + 1)
    both, rank = np.cov(points[some].T, scores[some].T), points.shape[1]
    own, spreads = both[:rank, :rank], np.sqrt(np.sum(loadings @ both[rank:, rank:] * loadings, axis=1).clip(1e-30))
    slopes = np.linalg.lstsq(own, both[:rank, rank:], rcond=1e-6)[0] @ (loadings.T / spreads)
    even = slopes @ slopes.T
    lengths, axes = np.linalg.eigh(even * own.trace() / (np.vdot(even, own) + 1e-30))
    return (axes * np.sqrt(1 - share + share * np.abs(lengths))).astype(np.float32)


def _shared_axes(shared: np.ndarray, own: np.ndarray, chance: float) -> np.ndarray:
    """What neighbours share no more than by chance is a cell's own, such as its type, and fades."""
    covariances, axes = np.linalg.eigh(shared)
    evidence = np.abs(covariances) / (chance * np.einsum("ij,ik,kj->j", axes, own, axes) + 1e-30)
    return (axes * np.minimum(evidence / _CLEAR, 1) ** 2).astype(np.float32)


class Domains(NamedTuple):
    """From the cells' own embedding to that of the tissue."""

    smoothing: float
    """λ."""
    transform: np.ndarray
    has_structure: bool

    @classmethod
    def fit(
        cls,
        graph: sparse.csr_array,
        points: np.ndarray,
        metric: Callable[[float], np.ndarray],
        sections: np.ndarray,
        smoothing: float | None,
        runtime: Runtime,
    ) -> tuple[Domains, np.ndarray]:
        """With the embedding. `smoothing` is chosen unless it is given."""
        shared, own = _products(graph, points, sections)
        chance = np.sqrt(2 * graph.power(2).sum()) / max(graph.sum(), 1) or np.inf  # the standard error of Moran's I
        # The largest I of any direction, against that of a random matrix.
        largest = linalg.eigvalsh(shared, own + (1e-9 * own.trace() + 1e-30) * np.eye(len(own)))[-1]
        if not largest > chance * (np.sqrt(2 * len(own)) + 2.5):
            found = cls(smoothing or 0.0, np.eye(len(own), dtype=np.float32), False)
            return found, found.apply(graph, points, runtime)
        if smoothing is None:
            trial = points @ _shared_axes(shared, own, chance)
            smoothing = _FOR_DOMAINS * held_out_strength(graph, trial, np.random.default_rng(0))
        # Weak genes can count as far as the neighbours have a part in a smoothed cell.
        even = metric(1 - 1 / (1 + N_NEIGHBOURS * smoothing))
        kept = even @ _shared_axes(even.T @ shared @ even, even.T @ own @ even, chance)
        found = cls(smoothing, kept, True)
        smoothed = found.apply(graph, points, runtime)
        variances, turn = np.linalg.eigh(np.atleast_2d(np.cov(smoothed.T)))
        # Smoothing leaves the broadest gradient with most of the variance, so each axis gets the root of its spread.
        evening = np.where(variances > 1e-6 * variances[-1], np.abs(variances / variances[-1]) + 1e-12, np.inf)
        turn = (turn * evening**-0.25)[:, ::-1].astype(np.float32)
        return found._replace(transform=kept @ turn), smoothed @ turn

    def apply(self, graph: sparse.csr_array, points: np.ndarray, runtime: Runtime) -> np.ndarray:
        def smoothed(own: slice) -> np.ndarray:
            shared = smooth(graph, points[:, own], self.smoothing) if self.smoothing else points[:, own]
            return shared + _OWN_SHARE * (points[:, own] - shared)

        return np.hstack(runtime.map_ranges(smoothed, points.shape[1], _COLUMNS_AT_ONCE)) @ self.transform


def borrowed_scores(
    graph: sparse.csr_array, scores: np.ndarray, batch: np.ndarray, information: np.ndarray, shrinkage: Shrinkage
) -> np.ndarray:
    """The scores if the penalty drew each cell to what its neighbours predict of it, and not to its batch's centre."""
    degrees = graph.sum(axis=1)[:, None]
    centres = group_means(scores, batch, batch.max() + 1, degrees[:, 0]).astype(np.float32)
    along = (scores - centres[batch]) @ shrinkage.to_axes
    around = graph @ along / np.maximum(degrees, 1e-6)
    slopes = np.einsum("ij,ij->j", around, along) / (np.einsum("ij,ij->j", around, around) + 1e-30)
    drawn = shrinkage.ratios / (shrinkage.ratios + (information / np.float32(shrinkage.typical_information))[:, None])
    return scores + (drawn * np.maximum(slopes, 0) * around) @ shrinkage.from_axes
