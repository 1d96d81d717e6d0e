"""Principal components of the logs of the fitted counts.

Distances between linear scores are log fold changes, which overrate genes that are nearly off and give a rare
population's markers no weight. Here each gene counts by how well it separates cells.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scfactor._engine.jit import loop_kernel
from scfactor._engine.simd import f32, fast_exp, fast_log1p, gemm
from scfactor._models.gmf.embedding.mixture import SAMPLE_CELLS
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import draw, leverage
from scfactor._models.svd import Operator, leading_svd

# Genes are not independent, so the noise in an axis is about this multiple of what theory says.
_NOISE_INFLATION = 2.0
# The fitted counts are smooth functions of a few scores, so a weighted sample of this many genes gives their distances.
# Few cells can afford more genes, and few genes more cells, up to so many entries.
_LEAST_GENES, _AFFORDABLE_ENTRIES = 768, 2**23
_ENTRIES_AT_ONCE = 2**17


class Profiles(NamedTuple):
    """Of log1p of the fitted, batch-free counts at a common depth, and of the predictors of other modalities."""

    genes: np.ndarray
    """(Rank + 1) × genes: the loadings, then the intercepts."""
    weights: np.ndarray
    """How many genes each stands for."""
    depths: np.ndarray
    ends: np.ndarray
    """By modality: its common depth, or 0 if it is not counts; and where its genes end."""
    projection: np.ndarray
    origin: np.ndarray

    @classmethod
    def fit(
        cls,
        problem: Problem,
        state: State,
        scores_of: Callable[[np.ndarray], np.ndarray],
        depths: np.ndarray,
        rng: np.random.Generator,
    ) -> Profiles:
        """`scores_of` gives the scores to use for some cells."""
        size = max(min(SAMPLE_CELLS, _AFFORDABLE_ENTRIES // problem.n_genes), 2 * state.layout.rank)
        # With streams of their own, one more cell or gene in these samples does not change all the later ones.
        for_cells, rng = rng.spawn(2)
        # Remote cells are favoured, so that the profiles know the rare populations.
        cells, inflation = draw(problem, size, for_cells, leverage(state.scores))
        scores, shares = scores_of(cells), (inflation / inflation.sum()).astype(np.float32)
        chosen = [_choose_genes(problem, state, index, scores, shares, own, rng) for index, own in enumerate(depths)]
        genes, weights, scale = (
            np.ascontiguousarray(np.hstack(each), np.float32) for each in zip(*chosen, strict=True)
        )
        plain = cls(genes, weights, depths, np.cumsum([len(own[1]) for own in chosen]), np.empty(0), np.empty(0))
        runtime, height = problem.source.runtime, _height(len(weights))
        logs = np.vstack(runtime.map_ranges(lambda rows: plain._values(scores[rows]), len(scores), height))
        mean = shares @ logs
        logs -= mean
        logs *= scale
        logs *= np.sqrt(shares)[:, None]
        _, deviations, axes = leading_svd(Operator.dense(logs, runtime), state.layout.rank, rng)
        # An axis is only as good as the cells can pin it down: with signal v its cosine to the truth is about this.
        n_genes = problem.spread(problem.mean_shares).sum()
        trust = np.sqrt(deviations**2 / (deviations**2 + _NOISE_INFLATION * n_genes / problem.mass.sum() + 1e-30))
        projection = (scale[:, None] * axes * trust).astype(np.float32, order="C")
        return plain._replace(projection=projection, origin=mean @ projection)

    def apply(self, scores: np.ndarray) -> np.ndarray:
        height = _height(len(self.weights))
        parts = [self._values(scores[at : at + height]) @ self.projection for at in range(0, len(scores), height)]
        return np.vstack(parts) - self.origin

    def _values(self, scores: np.ndarray) -> np.ndarray:
        parts = [
            _log_counts(scores, np.ascontiguousarray(self.genes[:, own]), self.weights[own], depth)
            for own, depth in zip(map(slice, [0, *self.ends], self.ends), self.depths, strict=False)
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _choose_genes(
    problem: Problem,
    state: State,
    index: int,
    scores: np.ndarray,
    shares: np.ndarray,
    depth: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sample of one modality's genes: their parameters, how many each stands for, and their scales."""
    part = problem.modalities(state.layout)[index]
    own, n_genes = part.columns, part.columns.stop - part.columns.start
    intercepts = state.genes[own, 0] if state.layout.gene_intercept else np.zeros(n_genes)
    genes = np.vstack([state.loadings[own].T, intercepts - intercepts.max()]).astype(np.float32, order="C")
    ones, dispersion = np.ones(n_genes, np.float32), state.dispersion[own].astype(np.float32)

    def moments(rows: slice) -> list[np.ndarray]:
        logs = _log_counts(scores[rows], genes, ones, depth)
        if depth:
            counts = np.maximum(np.exp(logs) - 1, logs)
            noise = part.likelihood.variance(counts, dispersion) / (1 + counts) ** 2
        else:
            counts = np.zeros_like(logs)
            noise = counts + problem.mean_shares[index] / np.maximum(state.curvature[own], 1e-12)
        return [*(shares[rows] @ terms for terms in (logs, logs**2, noise, counts)), logs.max(axis=0)]

    parts = np.array(problem.source.runtime.map_ranges(moments, len(scores), _height(n_genes)))
    mean, squares, noise, counts = parts[:, :-1].sum(axis=0, dtype=float)
    signal, peak = np.maximum(squares - mean**2, 0), parts[:, -1].max(axis=0) - mean
    noise += 1e-12
    # Genes matter by separating cells, by marking a rare population, or by their share of a cell's total.
    merits = [signal / noise, peak**2 / noise, counts]
    kept, weights = _draw_genes(merits, max(_LEAST_GENES, _AFFORDABLE_ENTRIES // problem.n_cells), rng)
    return genes[:, kept], weights, np.sqrt(part.weight * weights / noise[kept])


def _height(n_genes: int) -> int:
    return max(_ENTRIES_AT_ONCE // n_genes, 16)


def _draw_genes(merits: list[np.ndarray], size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Genes (ascending) with chances in proportion to their shares of the `merits`, and one over those chances."""
    if len(merits[0]) <= size:
        return np.arange(len(merits[0])), np.ones(len(merits[0]), np.float32)
    chance = np.sum([merit / max(merit.sum(), 1e-300) for merit in merits], axis=0) + 1e-12
    for _ in range(10):
        chance = np.minimum(chance * (size / chance.sum()), 1)
    # Each gene has a lot of its own, so that a small change of the fit changes few of the genes.
    kept = np.flatnonzero(rng.random(len(chance)) < chance)
    return kept, (1 / chance[kept]).astype(np.float32)


def _log_counts(scores: np.ndarray, genes: np.ndarray, weights: np.ndarray, depth: float) -> np.ndarray:
    if not depth:
        return scores @ genes[:-1]
    out = np.empty((len(scores), len(weights)), np.float32)
    _log_softmax(np.column_stack([scores, np.ones(len(scores), np.float32)]), genes, weights, f32(depth), out)
    return out


@loop_kernel
def _log_softmax(cells: np.ndarray, genes: np.ndarray, weights: np.ndarray, depth: float, out: np.ndarray) -> None:
    """log1p(depth · softmax(cells @ genes)), by row, with `weights` in the softmax's sum."""
    gemm(cells, False, genes, False, 0.0, out)
    for i in range(len(out)):
        total = f32(0)
        for j in range(out.shape[1]):
            out[i, j] = fast_exp(min(max(out[i, j], f32(-40)), f32(40)))
            total += weights[j] * out[i, j]
        factor = depth / total
        for j in range(out.shape[1]):
            count = max(factor * out[i, j], f32(1e-9))
            out[i, j] = fast_log1p(f32(1) + count, count)
