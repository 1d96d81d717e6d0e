"""The dispersion and the penalty, which are estimated during the first sweeps and then held."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scfactor._models.gmf.fitting.dispersion import fit_inflation, from_moments
from scfactor._models.gmf.kernels.cell_plan import FROZEN
from scfactor._models.gmf.kernels.sweep import sweep
from scfactor._models.gmf.model.problem import Problem, State

# Both were chosen on real and simulated counts together; docs/count_model.md gives the reasons.
WEIGHT_POWER = 0.75
_SHARES_OF_NOISE = (0.45, 0.75)
_SETTLED = 0.05
_MAX_ROUNDS, _MAX_ROUNDS_OF_GLM = 4, 12
# A larger α lets the factors absorb less, which lowers its next estimate. This share of the last α damps that.
_DAMPING = 0.25
# The first α holds all that the factors will explain. Beyond this, the first sweeps would ignore the abundant genes.
_MOST_FIRST_ALPHA = 0.5


def automatic_penalty(problem: Problem, curvature: np.ndarray) -> tuple[float, np.ndarray]:
    """λ and each gene's multiple of it, from the genes' mean Fisher weights w.

    Under a penalty λ/2 (‖U‖² + Σ gⱼ‖vⱼ‖²) a component survives if its singular value in the matrix of scores,
    with gene j divided by √gⱼ, exceeds λ. Noise alone gives entries of variance wⱼ / gⱼ, and λ is a share of the
    largest singular value of such a matrix, which is about the length of a column plus that of a row.
    With g = 1 the markers of a rare population, whose w is small, could never pass. A modality's weight tempers the
    prior of its loadings as it does their likelihood.
    """
    n_cells, tempering = float(problem.mass.sum()), problem.spread([part.tempering for part in problem.parts] or 1.0)
    curvature = np.maximum(curvature, 1e-6 * curvature.mean() + 1e-300)
    multiples = (curvature / problem.spread(problem.mean_shares)) ** WEIGHT_POWER
    multiples /= multiples.mean()
    variances = curvature / multiples
    noise = np.sqrt([n_cells * (variances @ variances) / variances.sum(), variances.sum()])
    return float(noise @ _SHARES_OF_NOISE), multiples * tempering


@dataclass
class Tuner:
    modes: tuple[str | None, ...] = ()
    """By modality: "common" or "gene" to estimate the dispersion, or `None` to keep it."""
    penalty_factor: float | None = None
    """A multiple of the automatic penalty, or `None` to keep the state's."""
    inflated: bool = False
    """Whether some modality has zero inflation to estimate."""
    rounds: int = 0
    settled: bool = False
    change: float = 1.0
    """The share by which the last round moved the genes' Fisher weights."""

    @property
    def estimates_noise(self) -> bool:
        return any(self.modes) or self.inflated

    @property
    def pending(self) -> bool:
        return not self.settled and (self.estimates_noise or self.penalty_factor is not None)

    @property
    def dispersion_is_rough(self) -> bool:
        """Before the factors have been fitted, it holds all that they will explain."""
        return self.estimates_noise and self.rounds < 2

    def update(self, problem: Problem, state: State, moments: np.ndarray | None = None) -> None:
        """One round, from a pass over the cells or from `moments` that a solver has collected."""
        before = state.curvature
        moved = self._update_noise(problem, state, moments) if self.estimates_noise else 0.0
        if self.penalty_factor is not None:
            penalty, state.gene_penalty = automatic_penalty(problem, state.curvature)
            state.penalty = self.penalty_factor * penalty
        self.rounds += 1
        change = float(np.abs(state.curvature - before).sum() / max(before.sum(), state.curvature.sum(), 1e-300))
        self.change = change = max(change, moved)
        # Without factors there is no cost to settling exactly, and users compare the result with a GLM's.
        exact = state.layout.rank == 0
        self.settled = self.rounds > 2 and (
            change < (1e-4 if exact else _SETTLED) or self.rounds > (_MAX_ROUNDS_OF_GLM if exact else _MAX_ROUNDS)
        )

    def _update_noise(self, problem: Problem, state: State, moments: np.ndarray | None) -> float:
        """It returns how far the zero inflation moved."""
        if moments is None:
            moments = sweep(problem, state, FROZEN, gene_sums=False, noise=True).genes.noise
        parts = list(zip(problem.modalities(state.layout), self.modes, strict=True))
        if not self.rounds and not state.layout.rank:
            modes = [mode and "common" for mode in self.modes]
            state.dispersion, state.curvature = from_moments(problem, state, moments, modes, 0.0)
            for part, mode in parts:
                if mode and part.likelihood.family.dispersion == "shape":
                    state.dispersion[part.columns] = np.minimum(state.dispersion[part.columns], _MOST_FIRST_ALPHA)
            return 0.0
        modes = [None if part.likelihood.family.inflated else mode for part, mode in parts]
        damping = _DAMPING if self.rounds > 1 and state.layout.rank else 0.0
        state.dispersion, state.curvature = from_moments(problem, state, moments, modes, damping)
        inflated = [(part, mode) for part, mode in parts if part.likelihood.family.inflated]
        return max((fit_inflation(problem, state, part, mode) for part, mode in inflated), default=0.0)
