"""From the linear scores of a count model to coordinates for neighbour graphs.

Each stage is fitted to a sample of cells, and then maps any cell on its own. docs/defaults.md explains the stages, and
measures what each gives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scfactor._models.design import group_means
from scfactor._models.gmf.embedding.mixture import COARSE_TO_FINE, Mixture
from scfactor._models.gmf.embedding.profiles import Profiles
from scfactor._models.gmf.fitting.fit import Fit
from scfactor._models.gmf.model.gauge import Gauge, fisher_axes
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import draw_from_every_batch

_ROWS_AT_ONCE = 4096
# No cell counts as shallower than this share of the typical one.
_LEAST_DEPTH = 0.1
# The sample from which the batches' offsets are learnt.
_CELLS, _LEAST_CELLS_A_BATCH = 5000, 100


class Correction(NamedTuple):
    n_passes: int
    """Of the offsets within clusters."""
    forced: bool
    """Whether batches are moved without evidence, and by up to the spread of all cells."""


CORRECTIONS = {
    "linear": Correction(0, False),
    "mild": Correction(1, False),
    "standard": Correction(4, False),
    "strong": Correction(8, True),
}


class Shrinkage(NamedTuple):
    """How far the penalty has drawn each cell towards its batch's centre, in the stored scores.

    Shallow cells are drawn in further than deep ones, which would sort every cell type by depth.
    """

    centres: np.ndarray
    to_axes: np.ndarray
    """To the axes of a typical cell's information, scaled to unit variance."""
    from_axes: np.ndarray
    ratios: np.ndarray
    """The penalty over a typical cell's information."""
    targets: np.ndarray
    """The ratios that every cell is given instead."""
    typical_information: float

    @classmethod
    def fit(cls, problem: Problem, fit: Fit, gauge: Gauge) -> Shrinkage:
        """`fit` is as the solver left it, and `gauge` leads from there to the stored parameters."""
        latent, (information, axes) = fit.state.layout.latent, fisher_axes(fit.state)
        spreads = np.sqrt(
            np.maximum((axes.T @ fit.last.moments[latent, latent] @ axes).diagonal() / problem.n_active, 1e-30)
        )
        forward, ratios = gauge.forward[latent, latent], (fit.state.penalty / information).astype(np.float32)
        return cls(
            batch_centres(gauge, latent),
            np.linalg.solve(forward, axes / spreads).astype(np.float32),
            ((axes * spreads).T @ forward).astype(np.float32),
            ratios,
            # The penalty also squeezes the axes of small cell types. That is undone as far as an axis is not noise.
            ratios * (ratios / (1 + ratios)),
            max(float(np.median(fit.last.cell_information[problem.mass > 0])), 1e-30),
        )

    def apply(self, scores: np.ndarray, batch: np.ndarray, information: np.ndarray) -> np.ndarray:
        depth = np.maximum(information / np.float32(self.typical_information), np.float32(_LEAST_DEPTH))
        along = (scores - self.centres[batch]) @ self.to_axes
        # A cell far out has counts of its own markers, which a typical cell lacks, and was hardly shrunk.
        usual = np.float32(len(self.ratios) + 3 * np.sqrt(2 * len(self.ratios)))
        along /= np.maximum(_squares(along) / usual, 1)[:, None]
        return scores + (along * (self.ratios / depth[:, None] - self.targets) / (1 + self.targets)) @ self.from_axes


def batch_centres(gauge: Gauge, latent: slice) -> np.ndarray:
    """The stored scores of a cell that the penalty has shrunk all the way."""
    return (-gauge.shift[:, latent] @ gauge.forward[latent, latent]).astype(np.float32)


class RetiredStages(NamedTuple):
    """Whitening, and a pull towards the centre of a cell's neighbourhood. Only fits of formats 1 and 2 have them."""

    whitening: np.ndarray
    neighbourhoods: Mixture
    share: float
    reach: float

    def apply(self, points: np.ndarray) -> np.ndarray:
        points, clusters = points @ self.whitening, self.neighbourhoods
        pulls = clusters.memberships(points, np.zeros(len(points), np.int32)) @ clusters.centres - points
        return (
            points + pulls * (np.float32(self.share) / np.maximum(_squares(pulls) / np.float32(self.reach), 1))[:, None]
        )


class Embedding(NamedTuple):
    shrinkage: Shrinkage
    profiles: Profiles
    radius: float
    """Of the bend."""
    passes: list[Mixture]
    """Each removes the batches' offsets within its own clusters."""
    origin: np.ndarray
    rotation: np.ndarray
    """To columns in order of variance."""
    retired: RetiredStages | None = None

    def bent(self, scores: np.ndarray, batch: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The stages before the batches' offsets."""
        return bend(self.profiles.apply(self.shrinkage.apply(scores, batch, information)), self.radius)

    def finished(self, bent: np.ndarray, batch: np.ndarray) -> np.ndarray:
        points = _corrected(self.passes, bent, batch)
        return ((self.retired.apply(points) if self.retired else points) - self.origin) @ self.rotation


class Embedded(NamedTuple):
    embedding: Embedding
    coordinates: np.ndarray
    distances: np.ndarray
    """How far the offsets moved each batch's cells, as a root mean square over the spread of all cells."""


def fit_embedding(
    problem: Problem,
    state: State,
    information: np.ndarray,
    shrinkage: Shrinkage,
    depths: np.ndarray,
    limits: np.ndarray,
    n_passes: int,
    rng: np.random.Generator,
) -> Embedded:
    """`state` is identified, with intercepts that are free of batch. `limits` are shares of all cells' variance."""
    scores, batch = state.scores, problem.rows["batch"]

    def equalized(rows: slice | np.ndarray) -> np.ndarray:
        return shrinkage.apply(scores[rows], batch[rows], information[rows])

    profiles = Profiles.fit(problem, state, equalized, depths, rng)
    points = np.empty(scores.shape, np.float32)
    _fill(problem, points, lambda rows: profiles.apply(equalized(rows)), "embedding")

    cells = draw_from_every_batch(problem, _CELLS, _LEAST_CELLS_A_BATCH, rng)
    radius = max(float(np.sqrt(_squares(points[cells]).mean())), 1e-10)
    bent = bend(points[cells], radius)
    variance = max(float(bent.var(axis=0).sum()), 1e-30)
    passes = _fit_passes(bent, batch[cells], limits * variance, n_passes, rng)
    _fill(problem, points, lambda rows: _corrected(passes, bend(points[rows], radius), batch[rows]))
    moves = group_means(_squares(points[cells] - bent)[:, None], batch[cells], problem.n_batches)[:, 0]

    origin, rotation = _principal_axes(problem, points, points[cells])
    _fill(problem, points, lambda rows: (points[rows] - origin) @ rotation)
    return Embedded(Embedding(shrinkage, profiles, radius, passes, origin, rotation), points, np.sqrt(moves / variance))


def apply_embedding(
    embedding: Embedding,
    problem: Problem,
    scores: np.ndarray,
    information: np.ndarray,
    limits: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Coordinates of new cells. Batches that the embedding does not know get offsets within their `limits`."""
    batch, points = problem.rows["batch"], np.empty(scores.shape, np.float32)
    _fill(problem, points, lambda rows: embedding.bent(scores[rows], batch[rows], information[rows]), "embedding")
    if problem.n_batches > (n_known := len(embedding.passes[0].offsets)):
        cells = draw_from_every_batch(problem, _CELLS, 5 * _LEAST_CELLS_A_BATCH, rng)
        sample, limits, passes = points[cells], limits * embedding.passes[0].centres.var(axis=0).sum(), []
        for known in embedding.passes:
            passes.append(known.fit_offsets(sample, batch[cells], limits, fixed=True))
            passes[-1].offsets[:n_known] = known.offsets
            sample = passes[-1].corrected(sample, batch[cells])
        embedding = embedding._replace(passes=passes)
    _fill(problem, points, lambda rows: embedding.finished(points[rows], batch[rows]))
    return points


def bend(points: np.ndarray, radius: float) -> np.ndarray:
    """Linear near the centre, and by angle beyond the `radius`, where the length is mostly depth and purity."""
    return points * np.sqrt(2 / (1 + _squares(points) / np.float32(radius**2)))[:, None]


def _fit_passes(
    points: np.ndarray, batch: np.ndarray, limits: np.ndarray, n_passes: int, rng: np.random.Generator
) -> list[Mixture]:
    """`limits` bound each batch's squared offsets. A batch with a limit of 0 takes no part."""
    passes, own = [], limits[batch] > 0
    if not n_passes or len(np.unique(batch[own])) < 2:
        # Batches that are projected later still need clusters.
        return [Mixture.around(points, COARSE_TO_FINE[1], rng).with_shifts(np.zeros((len(limits), points.shape[1])))]
    points, batch = points[own], batch[own]
    # Clusters that are sharper than the technical effects would each hold one batch. Every pass leaves less of those.
    blur = float(np.minimum(limits[batch], points.var(axis=0).sum()).mean())
    for n_clusters in np.resize(COARSE_TO_FINE, n_passes):
        clusters, blur = Mixture.around(points, n_clusters, rng), blur / 2
        clusters = clusters._replace(temperature=max(clusters.temperature, blur))
        passes.append(clusters.fit_offsets(points, batch, limits, fixed=False))
        points = passes[-1].corrected(points, batch)
    return passes


def _corrected(passes: list[Mixture], points: np.ndarray, batch: np.ndarray) -> np.ndarray:
    for clusters in passes:
        points = clusters.corrected(points, batch)
    return points


def _principal_axes(problem: Problem, points: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and axes of `points`, whose left-out cells are zero. The longer tails of the `sample` point up."""
    origin = points.sum(axis=0, dtype=float) / problem.n_active
    products = problem.source.runtime.map_ranges(lambda rows: points[rows].T @ points[rows], len(points), _ROWS_AT_ONCE)
    axes = np.linalg.eigh(np.sum(products, axis=0, dtype=float) / problem.n_active - np.outer(origin, origin))[1]
    axes *= np.where(np.sum(((sample - origin) @ axes) ** 3, axis=0) < 0, -1, 1)
    return origin.astype(np.float32), axes[:, ::-1].astype(np.float32)


def _fill(problem: Problem, points: np.ndarray, compute: Callable[[slice], np.ndarray], label: str = "") -> None:
    """Cells that are left out get zeros. With a `label`, the progress bar follows."""
    runtime, active = problem.source.runtime, problem.rows["weight"] > 0
    height = int(np.clip(len(points) // 4, 256, _ROWS_AT_ONCE))

    def fill(first: int) -> int:
        rows = slice(first, first + height)
        points[rows] = compute(rows) * active[rows, None]
        return len(points[rows])

    if label:
        runtime.progress.plan(label, steps=len(points))
    for n_done in runtime.map(fill, range(0, len(points), height)):
        runtime.progress.step(n_done * bool(label))


def _squares(points: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", points, points)
