"""Where each batch's scores lie.

The likelihood cannot tell a batch's mean score from its gene effects. Centring every batch, as the paper
does, pulls a cell type apart when batches differ in make-up. Here each batch is shifted so that the
populations it shares with the others overlap, and its gene effects take up the difference.
"""

from __future__ import annotations

import numpy as np

from scfactor._models.clusters import nearest
from scfactor._models.design import group_means
from scfactor._models.gmf.embedding.mixture import Mixture
from scfactor._models.gmf.model.gauge import fisher_axes
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import draw_from_every_batch

_N_CLUSTERS, _N_ROUNDS = 20, 3
# Each stage's temperature is the larger of these shares of the whole variance and of that within clusters.
_SCHEDULE = ((0.1, 1.0), (0.02, 0.3), (0.0, 0.1))
_EFFECT_COST, _DOUBT = 0.05, 1.1


class Alignment:
    """It works on scores in the Fisher metric: `scores @ metric`."""

    def __init__(
        self, problem: Problem, state: State, rng: np.random.Generator, metric: np.ndarray | None = None
    ) -> None:
        information, axes = fisher_axes(state)
        self.metric = axes * np.sqrt(information) if metric is None else metric
        cells = draw_from_every_batch(problem, 3000, 40, rng)
        self._points = (state.scores[cells] @ self.metric).astype(np.float32)
        self._batch, self._rng, self._runtime = problem.rows["batch"][cells], rng, problem.source.runtime
        # Two guesses: batches are centred, or their gene effects have no part along the loadings.
        loadings = state.loadings
        if state.layout.cell_intercept:
            loadings = loadings - np.average(loadings, axis=0, weights=state.curvature)
        self.plain_shifts = -(state.batch_effects * state.curvature) @ loadings @ (axes / information) @ axes.T
        self._guesses = [group_means(self._points, self._batch, problem.n_batches), self.plain_shifts @ self.metric]

    def find_populations(self) -> Mixture:
        """The populations that the batches share."""
        n_clusters = min(_N_CLUSTERS, max(len(self._points) // 20, 1))
        if len(self._guesses[0]) == 1:
            return Mixture.around(self._points, n_clusters, _SCHEDULE[-1][1], self._rng)
        # The populations lie about the mean of all cells, and so must the guess.
        self._guesses[1] = self._guesses[1] - self._guesses[1][self._batch].mean(axis=0)

        def settle(job: tuple[np.ndarray, np.random.Generator]) -> tuple[float, Mixture]:
            shifts, rng = job
            # Tight clusters would each settle on one batch and see no offset, so broad ones go first.
            for breadth, softness in _SCHEDULE:
                moved = (self._points - shifts[self._batch]).astype(np.float32)
                mixture = Mixture.around(moved, n_clusters, softness, rng).with_shifts(shifts)
                mixture = mixture._replace(
                    temperature=max(mixture.temperature, breadth * float(moved.var(axis=0).sum()))
                )
                mixture = mixture.refined(self._points, self._batch, 0, _N_ROUNDS, move_centres=True)
                shifts = mixture.offsets[:, 0]
            return self._overlap(mixture), mixture

        jobs = zip(self._guesses, self._rng.spawn(len(self._guesses)), strict=True)
        (centred_overlap, centred), (plain_overlap, plain) = self._runtime.map(settle, jobs)
        # Any two populations can be laid on each other, so the smaller batch effects get the benefit of the doubt.
        return centred if centred_overlap > _DOUBT * plain_overlap else plain

    def shifts(self, populations: Mixture, guesses: list[np.ndarray]) -> np.ndarray:
        """What to subtract from each batch's scores: the best fit to `populations`, from several starts."""
        sizes = np.maximum(np.bincount(self._batch, minlength=len(self.plain_shifts)), 1)

        def place(guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shifts = (
                populations.with_shifts(guess)
                .refined(self._points, self._batch, 0, 4, move_centres=False)
                .offsets[:, 0]
            )
            moved = self._points - shifts[self._batch]
            gaps = np.linalg.norm(moved - populations.centres[nearest(moved, populations.centres)], axis=1)
            # A batch of one population fits any cluster, so of equal fits the smallest batch effect wins.
            effect = np.linalg.norm(shifts - self._guesses[1], axis=1)
            return shifts, np.bincount(self._batch, gaps, len(sizes)) / sizes + _EFFECT_COST * effect

        options, costs = zip(*self._runtime.map(place, [*guesses, *self._guesses]), strict=True)
        best = np.argmin(costs, axis=0)
        return np.array(options)[best, np.arange(len(best))] @ np.linalg.inv(self.metric)

    def _overlap(self, mixture: Mixture) -> float:
        """About the share of cells that have a cell of another batch nearby."""
        step = -(-len(self._points) // 800)
        batch = self._batch[::step]
        points = self._points[::step] - mixture.offsets[batch, 0]
        squares = np.square(points).sum(axis=1)
        gaps = np.maximum(squares + squares[:, None] - 2 * points @ points.T, 1e-12)
        np.fill_diagonal(gaps, np.inf)
        others = np.where(batch[:, None] == batch, np.inf, gaps).min(axis=1)
        nearby = 4 * np.median(gaps.min(axis=1)) + 0.02 * points.var(axis=0).sum()
        return float(np.mean(1 / (1 + (others.astype(float) / nearby) ** 2))) if len(np.unique(batch)) > 1 else 0.0
