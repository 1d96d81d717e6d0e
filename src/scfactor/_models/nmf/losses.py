"""The two losses. All that differs between them is a method or an attribute here."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scfactor._engine import BlockSource
from scfactor._models.nmf.descent import Descent, Objective, State, UsageStep, descend
from scfactor._models.nmf.mapping import Mapped, map_cells, map_counts, project_cells, project_counts
from scfactor._models.nmf.nnls import Nnls
from scfactor._models.nmf.poisson import EXACT, PoissonObjective, PoissonStep, gene_dispersions
from scfactor._models.nmf.problem import Genes, Problem
from scfactor._models.nmf.regularizers import Regularizer, RelatedPairs
from scfactor._models.nmf.squares import ByCell, ByColumn, SquaredObjective
from scfactor._models.nmf.starts import Start, poisson_start, squares_start
from scfactor._models.novelty import LinearModel

# For the progress bar.
_USUAL_PASSES = 8


@dataclass(frozen=True)
class Settings:
    loss: Loss
    regularizer: Regularizer
    penalty: float
    sparsity: float | None
    init: str
    n_restarts: int
    max_iter: int
    tol: float
    seed: int

    def objective(self, sample: Problem) -> Objective:
        return self.loss.objective(sample, self)

    def start(self, objective: Objective, n_programs: int) -> Start:
        return self.loss.start(objective, n_programs, self.init, self.seed)

    def allows(self, n_programs: int) -> bool:
        """Whether so many programs can have the sparsity and the pairs that are asked for."""
        if isinstance(self.regularizer, RelatedPairs):
            return bool(self.regularizer.pairs.max() < n_programs)
        return (self.sparsity or 0) <= self.loss.largest_sparsity(n_programs)


class SquaredLoss:
    """X ≈ H Wᵀ + baselines[batch], by least squares."""

    name = "frobenius"
    models_counts = False
    """Whether it takes raw counts only, unscaled and under the L1 penalty."""
    batch_effects, no_batch_effect = "baselines", 0.0
    """The name under which the batches' effects are stored, and the value that changes nothing."""
    bytes_per_usage = 10.0
    start = staticmethod(squares_start)
    project = staticmethod(project_cells)

    def largest_sparsity(self, n_programs: int) -> float:
        return 1.0

    def objective(self, sample: Problem, settings: Settings) -> Objective:
        return SquaredObjective(sample, settings.penalty, settings.sparsity, settings.regularizer)

    def first_step(self, objective: Objective, initial: Start, seed: int) -> tuple[State, UsageStep]:
        """The state from which a descent in memory begins, and its step for the usages."""
        (genes, usages), step = initial, ByColumn(objective.problem, seed)
        return step.swept(genes, usages, np.zeros(len(usages))), step

    def finish(
        self, problem: Problem, descent: Descent, cells: np.ndarray, settings: Settings
    ) -> tuple[Descent, float]:
        """The fit on all cells, from that on the sample of `cells`, and how far the usages are from their optimum."""
        sample, objective = descent.objective.problem, replace(descent.objective, problem=problem)
        priced = objective.penalty > 0 or objective.sparsity is not None
        step = ByCell(problem, sample, cells, len(descent.state.prices), priced)
        state = step(objective, descent.state.genes, descent.state, 0.0)
        if len(cells) < problem.n_cells:
            return _refined(objective, state, step, settings), 0.0
        # The steps of the trace are exact, but their sum has gathered rounding error.
        swept = replace(descent.state, moments=sample.moments(descent.state.usages))
        drift = objective.value(swept.genes, swept.moments) - descent.trace[-1]
        descent = replace(descent, trace=[value + drift for value in descent.trace])
        if (value := objective.value(state.genes, state.moments)) <= descent.trace[-1] + 1e-13 * objective.scale:
            # This only completes the last step for the usages, so that a projection gives the same.
            return replace(descent, state=state, trace=[*descent.trace[:-1], value]), 0.0
        # Programs that a penalty has made all but equal leave their prices undetermined.
        further = ByColumn(sample, settings.seed)(objective, swept.genes, swept, 0.0).usages
        state.usages[cells] = swept.usages
        residual = float(np.abs(further - swept.usages).max() / swept.usages.max())
        return replace(descent, state=replace(swept, usages=state.usages)), residual

    def price_units(self, programs: np.ndarray, mean_usage: float) -> np.ndarray:
        """A price is stored per unit of what missing genes would lower: here the program's squared length."""
        return np.sum(programs**2, axis=1) / mean_usage

    def linear_model(self, genes: Genes, scales: np.ndarray, mean_usage: float) -> LinearModel:
        """What novelty is measured from."""
        return LinearModel(genes.programs * scales, genes.baselines * scales, scales)

    def map(
        self, source: BlockSource, programs: np.ndarray, scales: np.ndarray, method: str, tol: float, max_iter: int
    ) -> Mapped:
        """The usages of given programs, with no batches and no penalty."""
        return map_cells(source, programs, scales, Nnls.of(programs @ programs.T, method, tol, max_iter))

    def mapped_strengths(self, mapped: Mapped, programs: np.ndarray, total: float) -> np.ndarray:
        """As `Objective.strengths`. `total` is the sum of the data."""
        squares = mapped.lengths @ mapped.lengths
        return np.sum(mapped.usages**2, axis=0) * np.sum(programs**2, axis=1) / (squares or 1.0)


class PoissonLoss:
    """X ~ Poisson(scalings[batch] · H Wᵀ). `SquaredLoss` says what each member is for."""

    name = "kl"
    models_counts = True
    batch_effects, no_batch_effect = "scalings", 1.0
    bytes_per_usage = 42.0
    start = staticmethod(poisson_start)
    project = staticmethod(project_counts)

    def largest_sparsity(self, n_programs: int) -> float:
        """Every gene needs a program."""
        return 1 - 1 / n_programs

    def objective(self, sample: Problem, settings: Settings) -> Objective:
        return PoissonObjective(sample, settings.penalty, settings.sparsity, gene_dispersions(sample))

    def first_step(self, objective: Objective, initial: Start, seed: int) -> tuple[State, UsageStep]:
        assert isinstance(objective, PoissonObjective)
        (genes, usages), step = initial, PoissonStep()
        return step.swept(objective, genes, usages.T), step

    def finish(
        self, problem: Problem, descent: Descent, cells: np.ndarray, settings: Settings
    ) -> tuple[Descent, float]:
        assert isinstance(descent.objective, PoissonObjective)
        objective = replace(descent.objective, problem=problem)
        genes, usages = descent.state.genes, None
        if len(cells) < problem.n_cells:
            state = PoissonStep(exact=True).swept(objective, genes, None)
            descent = _refined(objective, state, PoissonStep(), settings)
            assert isinstance(descent.objective, PoissonObjective)
            objective, genes, usages = descent.objective, descent.state.genes, descent.state.usages
        state = PoissonStep(exact=True).swept(objective, genes, usages)
        trace = [*descent.trace[:-1], objective.value(state.genes, state.moments)]
        return replace(descent, objective=objective, state=state, trace=trace), 0.0

    def price_units(self, programs: np.ndarray, mean_usage: float) -> np.ndarray:
        return programs.sum(axis=1)

    def linear_model(self, genes: Genes, scales: np.ndarray, mean_usage: float) -> LinearModel:
        """Counts are measured in units of their Poisson noise, and their scalings act on the mean cell."""
        means = mean_usage * genes.programs.sum(axis=0)
        return LinearModel(genes.programs, (genes.baselines - 1) * means, np.sqrt(means + 1e-3 * means.mean() + 1e-12))

    def map(
        self, source: BlockSource, programs: np.ndarray, scales: np.ndarray, method: str, tol: float, max_iter: int
    ) -> Mapped:
        return map_counts(source, programs, max_iter, max(tol, EXACT[1]))

    def mapped_strengths(self, mapped: Mapped, programs: np.ndarray, total: float) -> np.ndarray:
        return mapped.usages.sum(axis=0) * programs.sum(axis=1) / (total or 1.0)


Loss = SquaredLoss | PoissonLoss
SQUARED, POISSON = SquaredLoss(), PoissonLoss()
LOSSES: dict[str, Loss] = {SQUARED.name: SQUARED, POISSON.name: POISSON}


def _refined(objective: Objective, state: State, step: UsageStep, settings: Settings) -> Descent:
    source = objective.problem.source
    source.runtime.progress.plan("refining on all cells", cells=min(settings.max_iter, _USUAL_PASSES) * source.n_rows)
    return descend(objective, state, step, max_iter=settings.max_iter, tol=settings.tol, window=1)
