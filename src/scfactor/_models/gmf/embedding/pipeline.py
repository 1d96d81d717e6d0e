"""From the linear scores of a count model to coordinates for neighbour graphs: the stages, in their order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scfactor._models.design import group_means
from scfactor._models.gmf.embedding.profiles import Profiles
from scfactor._models.gmf.embedding.shrinkage import Shrinkage
from scfactor._models.gmf.embedding.stages import Bend, Offsets, RetiredStages, Rotation
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import draw, draw_from_every_batch, leverage

_ROWS_AT_ONCE = 4096
_PROFILE_CELLS, _PROFILE_ENTRIES = 2500, 2**23
_CELLS, _LEAST_CELLS_A_BATCH = 5000, 100


class Correction(NamedTuple):
    n_passes: int
    """Of the offsets within clusters."""
    forced: bool
    """Whether batches are moved without evidence, and further."""


CORRECTIONS = {
    "linear": Correction(0, False),
    "mild": Correction(1, False),
    "standard": Correction(4, False),
    "strong": Correction(8, True),
}


@dataclass(frozen=True)
class Embedding:
    shrinkage: Shrinkage
    profiles: Profiles
    bend: Bend
    offsets: Offsets
    rotation: Rotation
    retired: RetiredStages | None = None

    def bent(self, scores: np.ndarray, batch: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The stages before the batches' offsets."""
        return self.bend.apply(self.profiles.apply(self.shrinkage.apply(scores, batch, information)))

    def finished(self, bent: np.ndarray, batch: np.ndarray) -> np.ndarray:
        points = self.offsets.apply(bent, batch)
        return self.rotation.apply(self.retired.apply(points) if self.retired else points)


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

    # Remote cells are favoured, so that the profiles know the rare populations.
    size = max(min(_PROFILE_CELLS, _PROFILE_ENTRIES // problem.n_genes), 2 * state.layout.rank)
    # With streams of their own, one more cell or gene in these samples does not change all the later ones.
    for_cells, for_genes = rng.spawn(2)
    cells, inflation = draw(problem, size, for_cells, leverage(scores))
    shares = (inflation / inflation.sum()).astype(np.float32)
    profiles = Profiles.fit(problem, state, equalized(cells), shares, depths, for_genes)
    points = np.empty(scores.shape, np.float32)
    _fill(problem, points, lambda rows: profiles.apply(equalized(rows)), "embedding")

    cells = draw_from_every_batch(problem, _CELLS, _LEAST_CELLS_A_BATCH, rng)
    bend = Bend.fit(points[cells])
    bent = bend.apply(points[cells])
    variance = max(float(bent.var(axis=0).sum()), 1e-30)
    offsets = Offsets.fit(bent, batch[cells], limits * variance, n_passes, rng)
    sample = offsets.apply(bent, batch[cells])
    moves = group_means(np.square(sample - bent), batch[cells], problem.n_batches).sum(axis=1)

    _fill(problem, points, lambda rows: offsets.apply(bend.apply(points[rows]), batch[rows]))
    rotation = Rotation.fit(_moments(problem, points), points[cells])
    _fill(problem, points, lambda rows: rotation.apply(points[rows]))
    embedding = Embedding(shrinkage, profiles, bend, offsets, rotation)
    return Embedded(embedding, points, np.sqrt(moves / variance))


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
    first = embedding.offsets.passes[0]
    if problem.n_batches > len(first.offsets):
        cells = draw_from_every_batch(problem, _CELLS, 5 * _LEAST_CELLS_A_BATCH, rng)
        limits = limits * first.centres.var(axis=0).sum()
        embedding = replace(embedding, offsets=embedding.offsets.with_new_batches(points[cells], batch[cells], limits))
    _fill(problem, points, lambda rows: embedding.finished(points[rows], batch[rows]))
    return points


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


def _moments(problem: Problem, points: np.ndarray) -> np.ndarray:
    def products(rows: slice) -> np.ndarray:
        with_ones = np.column_stack([points[rows], (problem.rows["weight"][rows] > 0).astype(float)])
        return with_ones.T @ with_ones

    return np.sum(problem.source.runtime.map_ranges(products, len(points), _ROWS_AT_ONCE), axis=0)
