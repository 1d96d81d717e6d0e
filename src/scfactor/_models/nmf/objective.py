"""The objective, and the half of an iteration that updates the programs and baselines."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scfactor._engine.jit import kernel, plain
from scfactor._models.nmf.problem import BASELINE_RIDGE, Genes, Moments, Problem, best_baselines
from scfactor._models.nmf.regularizers import L1, Regularizer
from scfactor._models.nmf.simplex import PROXIMAL

_SWEEPS = 4
SPARSITY_SLACK = 0.005
"""How far the share of zeros may be from the one asked for."""


@dataclass(frozen=True)
class Objective:
    """The squared error + n · penalty · R(W) + the ridge of the baselines."""

    problem: Problem
    regularizer: Regularizer
    penalty: float
    sparsity: float | None = None
    """The share of zeros to which `retuned` steers an L1 penalty."""

    @property
    def weight(self) -> float:
        """λ."""
        return self.penalty * self.problem.n_cells

    @property
    def scale(self) -> float:
        """The objective of no programs at all."""
        return self.problem.total_squares

    def relative_error(self, genes: Genes, moments: Moments) -> float:
        return self.problem.error(genes, moments) / self.scale

    def strengths(self, genes: Genes, moments: Moments) -> np.ndarray:
        """Each program's own sum of squares, over that of the data."""
        return moments.gram.diagonal() * np.sum(genes.programs**2, axis=1) / self.scale

    def value(self, genes: Genes, moments: Moments) -> float:
        ridge = BASELINE_RIDGE * float(np.vdot(genes.baselines, genes.baselines))
        return self.problem.error(genes, moments) + self.weight * self.regularizer.value(genes.programs) + ridge

    def improved(self, genes: Genes, moments: Moments) -> Genes:
        """A few cycles of exact steps, for each program with a proximal term and then for the baselines."""
        programs, baselines = genes.programs.copy(), genes.baselines
        for _ in range(_SWEEPS):
            cross = self._cross(baselines, moments)
            if type(self.regularizer) is L1:  # the same steps, without holding up other threads
                _sweep_l1(programs, plain(cross), plain(moments.gram), self.weight)
            else:
                for index in range(len(programs)):
                    programs[index] = self._step(programs, index, cross, moments.gram)
            baselines = self._baselines(programs, moments)
        return Genes(programs, baselines)

    def kkt_residual(self, genes: Genes, moments: Moments) -> float:
        """The longest step that any program or baseline would take by itself, over the largest of their entries."""
        programs, baselines = genes
        cross = self._cross(baselines, moments)
        steps = np.array([self._step(programs, index, cross, moments.gram) for index in range(len(programs))])
        before, after = np.vstack([programs, baselines]), np.vstack([steps, self._baselines(programs, moments)])
        return float(np.abs(after - before).max() / (max(before.max(), after.max()) or 1.0))

    def retuned(self, genes: Genes, moments: Moments) -> Objective:
        """With the penalty at which the next step leaves the wanted share of zeros; itself if that share holds."""
        if self.sparsity is None:
            return self
        programs = genes.programs
        excess = float(np.mean(programs == 0)) - self.sparsity
        if abs(excess) <= max(SPARSITY_SLACK, 1 / programs.size) or (excess > 0 and self.penalty == 0):
            return self
        # A loading is zero exactly when its pull is at most λ / 2.
        pulls = self._cross(genes.baselines, moments) - (moments.gram - np.diag(moments.gram.diagonal())) @ programs
        return replace(self, penalty=max(2 * float(np.quantile(pulls, self.sparsity)) / self.problem.n_cells, 0.0))

    def _cross(self, baselines: np.ndarray, moments: Moments) -> np.ndarray:
        return moments.cross - moments.batch_totals.T @ baselines if self.problem.n_batches > 1 else moments.cross

    def _step(self, programs: np.ndarray, index: int, cross: np.ndarray, gram: np.ndarray) -> np.ndarray:
        curvature = gram[index, index] * (1 + PROXIMAL)
        if curvature == 0:
            return programs[index]
        target = programs[index] + (cross[index] - gram[index] @ programs) / curvature
        return self.regularizer.step(programs, index, target, self.weight / curvature)

    def _baselines(self, programs: np.ndarray, moments: Moments) -> np.ndarray:
        problem = self.problem
        if problem.n_batches == 1:
            return np.zeros_like(problem.batch_sums)
        return best_baselines(problem.batch_sums - moments.batch_totals @ programs, problem.batch_sizes)


@kernel
def _sweep_l1(programs: np.ndarray, cross: np.ndarray, gram: np.ndarray, weight: float) -> None:
    pull = np.empty(programs.shape[1])
    for a in range(len(programs)):
        curvature = gram[a, a] * (1 + PROXIMAL)
        for j in range(len(pull)):
            pull[j] = cross[a, j] - weight / 2
        for b in range(len(programs)):
            for j in range(len(pull)):
                pull[j] -= gram[a, b] * programs[b, j]
        for j in range(len(pull) if curvature > 0 else 0):
            programs[a, j] = max(programs[a, j] + pull[j] / curvature, 0.0)
