"""The Newton step of every gene's coefficients, loadings and batch effects."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from scfactor._engine import Runtime
from scfactor._models.gmf.kernels.cell_plan import MAX_CHANGE
from scfactor._models.gmf.kernels.packed import factorized, solved
from scfactor._models.gmf.kernels.sweep import Sweep
from scfactor._models.gmf.model.gauge import Gauge
from scfactor._models.gmf.model.problem import Problem, State
from scfactor._models.gmf.model.sampling import N_EXTREME_CELLS

# The most that a step may raise any η, judged on the cells of the highest leverage.
_MAX_RISE = 2.0


class Move(NamedTuple):
    genes: np.ndarray
    """Genes × free columns."""
    batch_effects: np.ndarray

    def times(self, factor: float) -> Move:
        return Move(factor * self.genes, factor * self.batch_effects)

    def plus(self, other: Move) -> Move:
        return Move(self.genes + other.genes, self.batch_effects + other.batch_effects)

    def add_to(self, state: State) -> None:
        state.genes[:, state.layout.gene_free] += self.genes
        state.batch_effects += self.batch_effects


class GeneSystems(NamedTuple):
    """Factorised Hessians, which serve for several sweeps."""

    genes: list[np.ndarray]
    factors: list[np.ndarray]
    """For one group of `genes` each."""
    since: np.ndarray
    """How the genes' free columns have been transformed since."""

    @classmethod
    def of(cls, problem: Problem, state: State, found: Sweep) -> GeneSystems:
        ridge, hessians = state.gene_ridge(problem), found.genes.hessians
        factors = problem.source.runtime.map(lambda own: factorized(own.packed, ridge[own.genes].T), hessians)
        return cls([own.genes for own in hessians], list(factors), np.eye(ridge.shape[1]))

    def after(self, gauge: Gauge) -> GeneSystems:
        size = len(self.since)
        return self._replace(since=self.since @ gauge.backward[:size, :size])

    def solve(self, gradient: np.ndarray, runtime: Runtime) -> np.ndarray:
        """For genes × free columns."""
        step, since = np.zeros(gradient.shape), self.since.astype(np.float32)

        def solve(group: int) -> None:
            genes = self.genes[group]
            step[genes] = solved(self.factors[group], since @ gradient[genes].astype(np.float32).T).T @ since

        list(runtime.map(solve, range(len(self.genes))))
        return step


def newton_move(problem: Problem, state: State, found: Sweep, systems: GeneSystems) -> tuple[Move, float]:
    """The step, and the fall in the objective that it promises."""
    genes = found.genes
    gradient = genes.gradient - state.gene_ridge(problem) * state.genes[:, state.layout.gene_free]
    step = systems.solve(gradient, problem.source.runtime)
    batch_step, batch_gain = np.zeros(state.batch_effects.shape), 0.0
    if problem.n_batches > 1 and len(free := np.flatnonzero(~problem.held)):
        # The step above already zeroes each gene's summed score. The batches share out what it leaves,
        # which spares a batches × genes × rank array of cross terms.
        totals = [each.sum(axis=0, dtype=float) for each in (genes.batch_scores, genes.batch_weights)]
        shared = totals[0] / np.maximum(totals[1], 1e-300)
        for own in np.array_split(free, math.isqrt(len(free))):  # in parts that stay in the cache
            weights = genes.batch_weights[own]
            scores = genes.batch_scores[own] - weights * shared
            batch_step[own], gain = batch_move(problem, state.batch_effects[own], scores, weights)
            batch_gain += gain
    return Move(step, batch_step), 0.5 * float(np.vdot(gradient, step)) + batch_gain


def batch_move(
    problem: Problem, effects: np.ndarray, scores: np.ndarray, weights: np.ndarray, ridge: float | None = None
) -> tuple[np.ndarray, float]:
    """The step of each batch effect on its own, and the promised fall."""
    ridge = problem.batch_ridge if ridge is None else ridge
    scores, weights = scores - ridge * effects, np.asarray(weights, float)
    step = scores / np.maximum(weights + ridge, 1e-300)
    if problem.likelihood.unitless:
        # For Poisson counts log1p is the exact step, where Newton's overshoots.
        step = np.minimum(np.maximum(step, -_MAX_RISE), np.log1p(np.abs(step)))
    return step, 0.5 * float(np.vdot(scores, step))


def capped(problem: Problem, state: State, found: Sweep, move: Move) -> Move:
    """`move`, shortened for each gene whose η it would change by more than the quadratic model can foresee."""
    if not problem.likelihood.unitless or not move.genes.size:
        return move
    free = state.layout.gene_free
    scale = (1 / np.maximum(found.moments.diagonal()[free], 1e-30)).astype(np.float32)
    cells = state.cells[:, free]
    if len(cells) > N_EXTREME_CELLS:
        leverage = np.einsum("ij,ij,j->i", cells, cells, scale)
        cells = cells[np.argpartition(leverage, -N_EXTREME_CELLS)[-N_EXTREME_CELLS:]]
    fall = problem.likelihood.by_gene(lambda each: MAX_CHANGE if each.is_log_counts else _MAX_RISE)
    steps = move.genes.astype(np.float32)
    # Most genes' steps are too short to come near the cap in any of these cells.
    reach = np.sqrt(np.einsum("ij,ij,j->i", cells, cells, scale).max() * (np.square(steps) @ (1 / scale)))
    suspects, excess = np.flatnonzero(reach > _MAX_RISE), np.zeros(len(steps))
    change = cells @ steps[suspects].T
    excess[suspects] = np.maximum(
        change.max(axis=0) / _MAX_RISE, change.min(axis=0) / -np.broadcast_to(fall, len(steps))[suspects]
    )
    return Move(move.genes / np.maximum(excess, 1)[:, None], move.batch_effects)
