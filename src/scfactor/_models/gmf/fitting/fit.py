"""A whole fit: start on a sample, descend through the stages, and converge every cell's scores."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from scfactor._engine.resources import require_memory
from scfactor._engine.summary import Summary
from scfactor._models.gmf.fitting import sgd
from scfactor._models.gmf.fitting.descent import Descent, Point, StopReason, alternate
from scfactor._models.gmf.fitting.stages import Stage, advance, plan_stages, restricted
from scfactor._models.gmf.fitting.start import add_factors, settle_design
from scfactor._models.gmf.fitting.tuning import Tuner
from scfactor._models.gmf.kernels.anchors import Placement
from scfactor._models.gmf.kernels.cell_plan import CONVERGED, FROZEN, ONE_STEP, PRECISE, ROUGH, Effort
from scfactor._models.gmf.kernels.heavy import skipping_zeros, turns_exact
from scfactor._models.gmf.kernels.packed import n_packed
from scfactor._models.gmf.kernels.sweep import Sweep, objective, sweep
from scfactor._models.gmf.model.gauge import fisher_axes
from scfactor._models.gmf.model.modalities import separated
from scfactor._models.gmf.model.problem import Layout, Problem, State
from scfactor._models.gmf.model.sampling import LARGE
from scfactor._models.novelty import CALIBRATION_CELLS, spread_evenly

# For the progress bar. The start takes a third as many passes.
_TYPICAL_SWEEPS = 15
# The default tolerance grows by so much with each cell, within bounds.
_TOL_BY_CELL, _TOL_RANGE = 1e-7, (1.5e-4, 1e-2)
# Without factors a fit is a GLM, which users compare with other programs digit by digit.
_GLM_TOL = 1e-10
# A tolerance below this asks for more than the expansion of the zeros can give.
_TIGHT_TOL = 1e-4
# The optimum of a sample, or of the expansion, is too rough to be worth reaching closely.
_SAMPLE_TOL, _EXPANDED_TOL = 6e-4, 4e-4
# The negative binomial's α before it is first estimated: typical of UMI counts.
_FIRST_ALPHA = 0.1
# A component is dead when a cell's counts say less of it than this share of the penalty.
_DEAD = 2e-3


class Solver(NamedTuple):
    staged: bool = False
    """Whether it runs on samples first."""
    stochastic: bool = False
    diagonal: bool = False
    slack: float = 1.0
    """A factor on the default tolerance, for a solver whose steps promise more than they keep."""


SOLVERS = {
    "auto": Solver(staged=True),
    "airwls": Solver(),
    "newton": Solver(diagonal=True, slack=4.0),
    "sgd": Solver(staged=True, stochastic=True),
}


@dataclass(frozen=True)
class Settings:
    rank: int
    penalty: float | None
    """`None` takes it from the data, times `penalty_factor`."""
    dispersion: tuple[str | np.ndarray | None, ...]
    """By modality: "common" or "gene" to estimate it, or its values."""
    solver: str
    init: str | np.ndarray | State
    """A name, scores for all cells, or a whole state."""
    max_iter: int
    tol: float | None
    seed: int
    penalty_factor: float = 1.0
    sgd_control: sgd.Control = field(default_factory=sgd.Control)

    def tolerance(self, problem: Problem, follows_sample: bool) -> float:
        """By default it grows with the cells: a sweep of many is dear, and follows many sweeps of a sample."""
        if self.tol is not None:
            return self.tol
        if not self.rank:
            return _GLM_TOL
        least = _EXPANDED_TOL if problem.skips_zeros else _TOL_RANGE[0]
        by_cells = _TOL_BY_CELL * problem.n_cells * follows_sample
        return SOLVERS[self.solver].slack * float(np.clip(by_cells, least, _TOL_RANGE[1]))

    def posed(self, problem: Problem, summary: Summary, layout: Layout) -> Problem:
        """With the prior and the shortcuts that these settings mean."""
        problem = replace(problem, shrinks_batches=self.penalty is None and self.rank > 0)
        approximates = self.solver == "auto" and self.rank > 0 and (self.tol is None or self.tol >= _TIGHT_TOL)
        return skipping_zeros(problem, summary, layout) if approximates else problem


@dataclass(frozen=True)
class Fit:
    state: State
    """Without the components that died."""
    last: Sweep
    trace: list[float]
    """The objective on all cells, since the dispersion and the penalty last changed."""
    history: list[Point]
    """The whole descent, through all its stages."""
    stop_reason: StopReason
    gradient_residual: float
    n_iter: int
    latent_gain: float
    """How much of the loss the latent term removes from that of the design alone, measured on the first stage."""
    sample: Stage
    """That stage, whose cells are in memory."""
    modality_gains: np.ndarray
    """In a joint fit: the share of each modality's loss under the design that the latent term removes."""

    @property
    def converged(self) -> bool:
        return self.stop_reason == "tolerance"


class Run:
    """What the stages of one fit share: its settings, its estimates of the noise, and its descents so far."""

    def __init__(self, problem: Problem, layout: Layout, settings: Settings, rng: np.random.Generator) -> None:
        self.settings, self.rng, self.solver = settings, rng, SOLVERS[settings.solver]
        self.descents: list[Descent] = []
        modes = tuple(given if isinstance(given, str) else None for given in settings.dispersion)
        inflated = any(likelihood.family.inflated for _, likelihood in problem.likelihood.ranges)
        self.tuner = Tuner(modes, settings.penalty_factor if settings.penalty is None else None, inflated)
        _require_memory(problem, layout.width + settings.rank)
        if self.solver.stochastic:
            sgd.check(problem)

    @property
    def n_sweeps(self) -> int:
        return sum(descent.n_sweeps for descent in self.descents)

    def design(self, problem: Problem, null: State) -> State:
        """The fit without factors, of a problem in memory."""
        state = replace(null.copy(), penalty=self.settings.penalty or 0.0, dispersion=np.ones(problem.n_genes))
        for given, (own, likelihood) in zip(self.settings.dispersion, problem.likelihood.ranges, strict=True):
            if isinstance(given, np.ndarray) or (given and likelihood.family.dispersion == "shape"):
                state.dispersion[own] = given if isinstance(given, np.ndarray) else _FIRST_ALPHA
        settle_design(problem, state, self.tuner)
        return state

    def start(self, stage: Stage, design: State, init: str | np.ndarray) -> State:
        """With factors, from the `design` of the first stage."""
        rank, init = self.settings.rank, init if isinstance(init, str) else init[stage.cells]
        return add_factors(stage.problem, design, rank, init, self.rng) if rank else design.copy()

    def resume(self, problem: Problem, earlier: State, design: State) -> State:
        """An earlier state under this fit's settings. What it estimated is estimated once more."""
        kept = {name: getattr(design, name) for name in ("penalty", "gene_penalty", "least_scale")}
        if earlier.inflation is None or design.inflation is None:
            kept["inflation"] = design.inflation
        is_estimated = problem.spread([mode is not None for mode in self.tuner.modes])
        state = replace(earlier, dispersion=np.where(is_estimated, earlier.dispersion, design.dispersion), **kept)
        if self.tuner.pending:
            sweep(problem, state, FROZEN, gene_sums=False)
            self.tuner.update(problem, state)
            self.tuner.update(problem, state)
        return state

    def descend(self, problem: Problem, state: State, max_sweeps: int, tol: float, first: Effort = ONE_STEP) -> Descent:
        """It changes `state` in place."""
        max_sweeps, tuner = min(max_sweeps, self.settings.max_iter - self.n_sweeps), self.tuner
        for earlier in self.descents:
            earlier.last_move = None  # it is as large as the batch effects
        if self.solver.stochastic:
            descent = sgd.descend(problem, state, max_sweeps, tol, tuner, first, self.settings.sgd_control, self.rng)
        else:
            # The Hessians of a second sample are close enough to those of all cells.
            systems = self.descents[1].systems if len(self.descents) == 2 and first is not ONE_STEP else None
            descent = alternate(problem, state, max_sweeps, tol, tuner, first, systems, diagonal=self.solver.diagonal)
        self.descents.append(descent)
        return descent

    def through(self, stages: list[Stage], state: State, null: State, first: Stage) -> State:
        """Descend on each stage in turn, from a `state` of the cells of `first`."""
        for previous, stage in pairwise([first, *stages]):
            problem, effort, budget = stage.problem, ONE_STEP, self.settings.max_iter - self.n_sweeps
            if stage is not previous:
                effort = ROUGH._replace(placement=Placement.of(previous.problem, state))
                state = advance(state, previous, null, stage)
            label, tol = "all cells", self.settings.tolerance(problem, len(stages) > 1)
            if stage is not stages[-1]:
                label, tol = f"{problem.n_cells:,} cells", _SAMPLE_TOL
                budget = budget // 2 if stage is first else min(budget // 2, 2 + 2 * problem.n_cells // LARGE)
            expected = _TYPICAL_SWEEPS if stage is stages[0] else min(budget, 1 + 100_000 // problem.n_cells)
            problem.source.runtime.progress.plan(label, cells=(expected + (stage is stages[-1])) * problem.n_cells)
            self.descend(problem, state, budget, tol, effort)
        return state


def fit(problem: Problem, summary: Summary, null: State, settings: Settings) -> Fit:
    """`null` is the state of rank 0 that sums alone give."""
    problem, progress = settings.posed(problem, summary, null.layout), problem.source.runtime.progress
    run = Run(problem, null.layout, settings, np.random.default_rng(settings.seed))
    stages = plan_stages(problem, summary, settings.rank, run.rng)
    sample, whole = stages[0], stages[-1]
    progress.plan("starting", cells=_TYPICAL_SWEEPS // 3 * sample.problem.n_cells)
    design = run.design(sample.problem, restricted(null, sample))
    if isinstance(settings.init, State):
        route = [whole]
        state = run.through(route, run.resume(whole.problem, settings.init, design), null, whole)
    else:
        route = stages if run.solver.staged and settings.rank else [whole]
        state = run.through(route, run.start(sample, design, settings.init), null, sample)

    # Where samples were worth drawing, the cells' last steps are left out: a few hundredths of a standard error.
    descent, effort = run.descents[-1], PRECISE if len(route) == 1 else CONVERGED
    state, last, value = _finish(summary, state, descent, effort)
    error = abs(last.expansion_error - last.constant_error) / descent.scale
    if descent.stop_reason == "tolerance" and turns_exact(problem, state, error):
        progress.plan("exact sweeps", cells=_TYPICAL_SWEEPS * problem.n_cells)
        tol = settings.tolerance(replace(problem, sparsity=None), len(route) > 1)
        descent = run.descend(whole.problem, state, settings.max_iter, tol)
        state, last, value = _finish(summary, state, descent, effort)

    history = [point for each in run.descents for point in each.history]
    return Fit(
        state=state,
        last=last,
        trace=[*descent.trace, value],
        history=[*history, Point(value, problem.n_cells, run.tuner.rounds)],
        stop_reason="unconverged_cells"
        if descent.stop_reason == "tolerance" and last.n_unconverged
        else descent.stop_reason,
        gradient_residual=descent.gradient_residual,
        n_iter=run.n_sweeps,
        latent_gain=_latent_gain(sample, design, state, last),
        sample=sample,
        modality_gains=_modality_gains(sample, design, state),
    )


def _finish(summary: Summary, state: State, descent: Descent, effort: Effort) -> tuple[State, Sweep, float]:
    """The last sweep converges the cells. If it shows that the last step was bad, that step is undone."""
    problem, seen = descent.problem, descent.problem.n_cells - summary.gene_missing
    means = [summary.gene_sums[own].sum() / seen[own].sum() for own, _ in problem.likelihood.ranges]
    baseline = problem.likelihood.predictor(problem.spread(means))
    effort = effort._replace(exact=True, near=True)

    def converge() -> tuple[State, Sweep, float]:
        alive = _without_dead_components(state)
        last = sweep(problem, alive, effort, gene_sums=False, batch_sums=False, baseline=baseline)
        return alive, last, objective(problem, alive, last)

    alive, last, value = converge()
    if descent.last_move is not None and descent.went_uphill(state, value - last.expansion_error):
        descent.last_move.times(-1).add_to(state)
        return converge()
    return alive, last, value


def _without_dead_components(state: State) -> State:
    if not state.layout.rank:
        return state
    information, axes = fisher_axes(state)
    alive = information > max(_DEAD * state.penalty, 1e-9 * information[-1], 1e-200)
    if alive.all():
        return state
    return state.with_factors(state.scores @ axes[:, alive].astype(np.float32), state.loadings @ axes[:, alive])


def _latent_gain(sample: Stage, design: State, state: State, last: Sweep) -> float:
    if not state.layout.rank:
        return 0.0
    design = replace(design, dispersion=state.dispersion, heavy=state.heavy, inflation=state.inflation)
    without = sweep(sample.problem, design, ONE_STEP, gene_sums=False, batch_sums=False).loss
    return max(without - float(last.cell_losses[sample.cells] @ sample.problem.mass), 0.0)


def _modality_gains(sample: Stage, design: State, state: State) -> np.ndarray:
    if not sample.problem.parts or not state.layout.rank:
        return np.zeros(len(sample.problem.parts))
    cells = spread_evenly(np.flatnonzero(sample.problem.mass), CALIBRATION_CELLS)
    problem = sample.problem.subset(cells)
    shared: dict[str, Any] = {"dispersion": state.dispersion, "heavy": state.heavy, "inflation": state.inflation}

    def losses(whole: State, effort: Effort) -> np.ndarray:
        parts = separated(problem, whole)
        return np.array([sweep(alone, own, effort, gene_sums=False, batch_sums=False).loss for _, alone, own in parts])

    without = losses(replace(design, cells=design.cells[cells], **shared), ONE_STEP)
    return np.maximum(
        1 - losses(replace(state, cells=state.cells[sample.cells][cells]), FROZEN) / (without + 1e-300), 0
    )


def _require_memory(problem: Problem, width: int) -> None:
    copies = 12.0 if problem.skips_zeros else 28.0 + 12 * problem.source.runtime.n_jobs
    hessians = n_packed(width, False) * problem.n_genes * copies
    needed = hessians + 12.0 * width * problem.n_cells + 100.0 * problem.n_batches * problem.n_genes
    require_memory(needed, "This fit", "Lower `n_comps`, or choose fewer genes with `mask_var`.")
