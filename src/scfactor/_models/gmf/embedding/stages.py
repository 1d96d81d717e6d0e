"""From the linear scores of a count model to coordinates for neighbour graphs.

Distances between linear scores are log fold changes, which overrate genes that are nearly off and give a
rare population's markers no weight. docs/defaults.md explains each step here. Every cell is mapped on its
own, so new cells land in the same space.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scfactor._engine import Runtime
from scfactor._engine.jit import kernel
from scfactor._engine.native import gemm
from scfactor._engine.simd import f32, fast_exp, fast_log1p
from scfactor._models.gmf.embedding.mixture import Mixture
from scfactor._models.gmf.embedding.shrinkage import Shrinkage
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import draw, draw_from_every_batch
from scfactor._models.svd import Operator, leading_svd

_ROWS_AT_ONCE = 4096
# The constants were chosen on real and simulated counts together, and the results vary little around them.
_SIGNAL_SHARE = 0.5
_RADIUS = 0.9
_COMMON_DAMPING = 0.4
_BATCH_CLUSTERS, _BATCH_SOFTNESS, _BATCH_ROUNDS, _LOCAL_SHARE = 32, 0.25, 6, 0.7
# Neighbourhoods overlap widely. Tight ones raise purity further, but leave beads that Leiden takes for clusters.
_NEIGHBOURHOODS, _NEIGHBOURHOOD_SOFTNESS, _PULL = 64, 2.5, 0.5


@dataclass(frozen=True)
class Profiles:
    """Principal components of log1p of the fitted, batch-free counts at a common depth."""

    genes: np.ndarray
    """(Rank + 1) × genes: the loadings, then the intercepts."""
    depth: float
    projection: np.ndarray
    origin: np.ndarray
    radius: float

    def log_counts(self, scores: np.ndarray) -> np.ndarray:
        out = np.empty((len(scores), self.genes.shape[1]), np.float32)
        _log_counts(np.column_stack([scores, np.ones(len(scores), np.float32)]), self.genes, f32(self.depth), out)
        return out

    def coordinates(self, scores: np.ndarray) -> np.ndarray:
        height = max(2**17 // self.genes.shape[1], 16)
        parts = [self.log_counts(scores[at : at + height]) @ self.projection for at in range(0, len(scores), height)]
        return self.bent(np.vstack(parts) - self.origin)

    def bent(self, points: np.ndarray) -> np.ndarray:
        """Linear near the centre, and by angle far from it, where the length is mostly depth and purity."""
        return points * np.sqrt(2 / (1 + np.einsum("ij,ij->i", points, points) / f32(self.radius**2)))[:, None]


@dataclass(frozen=True)
class Embedding:
    shrinkage: Shrinkage
    profiles: Profiles
    batches: Mixture
    neighbourhoods: Mixture
    pull: float
    """The share of the way to its neighbourhood's centre that a cell is moved."""
    reach: float
    """The squared distance beyond which a cell belongs to no neighbourhood, and is pulled less."""
    origin: np.ndarray
    rotation: np.ndarray

    def pulls(self, points: np.ndarray) -> np.ndarray:
        memberships = self.neighbourhoods.memberships(points, np.zeros(len(points), np.int32))
        return memberships @ self.neighbourhoods.centres - points

    def denoised(self, points: np.ndarray, batch: np.ndarray) -> np.ndarray:
        if self.batches.offsets.any():
            points = self.batches.corrected(points, batch)
        pulls = self.pulls(points)
        remoteness = np.maximum(np.einsum("ij,ij->i", pulls, pulls) / f32(self.reach), 1)
        return points + pulls * (f32(self.pull) / remoteness)[:, None]


def fit_embedding(
    problem: Problem,
    state: State,
    information: np.ndarray,
    shrinkage: Shrinkage,
    depth: float,
    rng: np.random.Generator,
) -> tuple[Embedding, np.ndarray]:
    """The map, and every cell's coordinates. `state` is identified, with intercepts that are free of batch."""
    runtime, batch = problem.source.runtime, problem.rows["batch"]
    profiles = _fit_profiles(problem, state, information, shrinkage, depth, rng)
    points = _profile_coordinates(shrinkage, profiles, state.scores, batch, information, runtime)
    cells = draw_from_every_batch(problem, 5000, 100, rng)
    sample, own_batch = points[cells], batch[cells]
    batches = Mixture.around(
        sample[:: -(-len(sample) // 3000)], min(_BATCH_CLUSTERS, max(len(cells) // 20, 1)), _BATCH_SOFTNESS, rng
    )
    batches = batches.with_shifts(np.zeros((problem.n_batches, points.shape[1])))
    if problem.n_batches > 1:
        batches = batches.refined(sample, own_batch, _LOCAL_SHARE, _BATCH_ROUNDS, move_centres=True)
    sample = batches.corrected(sample, own_batch)[:: -(-len(sample) // 5000)]
    neighbourhoods = Mixture.around(
        sample, min(_NEIGHBOURHOODS, max(len(sample) // 10, 1)), _NEIGHBOURHOOD_SOFTNESS, rng
    )
    embedding = Embedding(shrinkage, profiles, batches, neighbourhoods, _PULL, 1.0, np.zeros(0), np.zeros(0))
    embedding = replace(
        embedding, reach=max(3 * float(np.median(np.square(embedding.pulls(sample)).sum(axis=1))), 1e-20)
    )
    active = problem.rows["weight"] > 0

    def denoise(rows: slice) -> np.ndarray:
        points[rows] = embedding.denoised(points[rows], batch[rows])
        with_ones = np.column_stack([points[rows], np.ones(len(points[rows]))])[active[rows]]
        return with_ones.T @ with_ones

    moments = np.sum(runtime.map_ranges(denoise, len(points), _ROWS_AT_ONCE), axis=0)
    origin = moments[-1, :-1] / moments[-1, -1]
    rotation = np.linalg.eigh(moments[:-1, :-1] / moments[-1, -1] - np.outer(origin, origin))[1][:, ::-1]
    rotation = rotation * np.where(np.sum(((sample - origin) @ rotation) ** 3, axis=0) < 0, -1, 1)
    embedding = replace(embedding, origin=origin.astype(np.float32), rotation=rotation.astype(np.float32))
    _turn(embedding, points, active, runtime)
    return embedding, points


def apply_embedding(
    embedding: Embedding, problem: Problem, scores: np.ndarray, information: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Coordinates of new cells. Batches beyond those that the map knows get offsets from their own cells."""
    runtime, batch, known = problem.source.runtime, problem.rows["batch"], embedding.batches
    points = _profile_coordinates(embedding.shrinkage, embedding.profiles, scores, batch, information, runtime)
    if problem.n_batches > len(known.offsets):
        cells = draw_from_every_batch(problem, 6000, 500, rng)
        fresh = known.with_shifts(np.zeros((problem.n_batches, points.shape[1])))
        fresh = fresh.refined(points[cells], batch[cells], _LOCAL_SHARE, _BATCH_ROUNDS, move_centres=False)
        sizes = np.bincount(batch[cells], minlength=problem.n_batches)[:, None, None]
        offsets = (fresh.offsets * sizes / (sizes + 20)).astype(np.float32)
        offsets[: len(known.offsets)] = known.offsets
        embedding = replace(embedding, batches=known._replace(offsets=offsets))

    def denoise(rows: slice) -> None:
        points[rows] = embedding.denoised(points[rows], batch[rows])

    runtime.map_ranges(denoise, len(points), _ROWS_AT_ONCE)
    _turn(embedding, points, problem.rows["weight"] > 0, runtime)
    return points


def _fit_profiles(
    problem: Problem,
    state: State,
    information: np.ndarray,
    shrinkage: Shrinkage,
    depth: float,
    rng: np.random.Generator,
) -> Profiles:
    runtime, scores, rank = problem.source.runtime, state.scores, state.layout.rank
    spread = np.einsum("ij,ij->j", scores, scores)
    leverage = np.einsum("ij,ij,j->i", scores, scores, 1 / np.maximum(spread, 1e-30))
    cells, inflation = draw(problem, max(min(2500, 2**23 // problem.n_genes), 2 * rank), rng, leverage)
    intercepts = state.genes[:, 0] if state.layout.gene_intercept else np.zeros(problem.n_genes)
    genes = np.vstack([state.loadings.T, intercepts - intercepts.max()]).astype(np.float32, order="C")
    profiles = Profiles(genes, depth, np.zeros(0), np.zeros(0), 1.0)
    equalized = shrinkage.equalized(scores[cells], problem.rows["batch"][cells], information[cells])
    logs, weights = (
        np.empty((len(cells), problem.n_genes), np.float32),
        (inflation / inflation.sum()).astype(np.float32),
    )
    dispersion = state.dispersion.astype(np.float32)

    def moments(rows: slice) -> list[np.ndarray]:
        logs[rows] = own = profiles.log_counts(equalized[rows])
        grown = np.exp(own)
        noise = problem.likelihood.family.variance(np.maximum(grown - 1, own), dispersion) / grown**2
        return [weights[rows] @ terms for terms in (own, own**2, noise, 1 - 1 / grown)]

    mean, squares, noise, slope = np.sum(runtime.map_ranges(moments, len(cells), 128), axis=0, dtype=float)
    scale = (1 / np.sqrt(noise + _SIGNAL_SHARE * np.maximum(squares - mean**2, 0) + 1e-12)).astype(np.float32)
    logs -= mean.astype(np.float32)
    logs *= scale
    logs *= np.sqrt(weights)[:, None]
    # Where a few genes take more of the counts, all others fall together. Undamped, that can cost an axis.
    common = (slope * scale / np.linalg.norm(slope * scale)).astype(np.float32)
    logs -= np.outer(logs @ common, _COMMON_DAMPING * common)
    _, deviations, axes = leading_svd(Operator.dense(logs, runtime), rank, rng)
    # An axis is only as good as the cells can pin it down: with signal v its cosine to the truth is about this.
    variances = deviations**2
    trust = np.sqrt(variances / (variances + problem.n_genes / problem.mass.sum()))
    axes = axes - np.outer(_COMMON_DAMPING * common, common @ axes)
    projection = (scale[:, None] * axes * trust).astype(np.float32, order="C")
    radius = max(_RADIUS * float(np.sqrt(variances @ trust**2)), 1e-10)
    return replace(profiles, projection=projection, origin=(mean @ projection).astype(np.float32), radius=radius)


def _profile_coordinates(
    shrinkage: Shrinkage,
    profiles: Profiles,
    scores: np.ndarray,
    batch: np.ndarray,
    information: np.ndarray,
    runtime: Runtime,
) -> np.ndarray:
    runtime.progress.plan("embedding", steps=len(scores))
    points = np.empty(scores.shape, np.float32)

    def place(first: int) -> int:
        rows = slice(first, first + height)
        points[rows] = profiles.coordinates(shrinkage.equalized(scores[rows], batch[rows], information[rows]))
        return len(points[rows])

    height = int(np.clip(len(scores) // 4, 256, _ROWS_AT_ONCE))
    for n_done in runtime.map(place, range(0, len(scores), height)):
        runtime.progress.step(n_done)
    return points


def _turn(embedding: Embedding, points: np.ndarray, active: np.ndarray, runtime: Runtime) -> None:
    def turn(rows: slice) -> None:
        points[rows] = (points[rows] - embedding.origin) @ embedding.rotation * active[rows, None]

    runtime.map_ranges(turn, len(points), 4 * _ROWS_AT_ONCE)


@kernel
def _log_counts(cells: np.ndarray, genes: np.ndarray, depth: float, out: np.ndarray) -> None:
    """log1p(depth · softmax(cells @ genes)), by row."""
    gemm(cells, False, genes, False, 0.0, out)
    for i in range(len(out)):
        total = f32(0)
        for j in range(out.shape[1]):
            out[i, j] = fast_exp(min(max(out[i, j], f32(-40)), f32(40)))
            total += out[i, j]
        factor = depth / total
        for j in range(out.shape[1]):
            count = max(factor * out[i, j], f32(1e-9))
            out[i, j] = fast_log1p(f32(1) + count, count)
