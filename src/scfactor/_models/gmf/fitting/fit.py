"""A whole fit: start on a sample, descend through the stages, and converge every cell's scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scfactor._engine.resources import require_memory
from scfactor._engine.summary import Summary
from scfactor._models.gmf.fitting.solvers import SOLVERS
from scfactor._models.gmf.fitting.solvers.alternating import alternate
from scfactor._models.gmf.fitting.solvers.descent import Descent, Point, StopReason, resolution
from scfactor._models.gmf.fitting.stages import Stage, advance, plan_stages, restricted
from scfactor._models.gmf.fitting.start import add_factors, settle_design
from scfactor._models.gmf.fitting.tuning import Tuner
from scfactor._models.gmf.kernels.anchors import Placement
from scfactor._models.gmf.kernels.cell_plan import CONVERGED, FROZEN, ONE_STEP, PRECISE, ROUGH, Effort
from scfactor._models.gmf.kernels.heavy import skipping_zeros
from scfactor._models.gmf.kernels.packed import n_packed
from scfactor._models.gmf.kernels.sweep import Sweep, objective, sweep
from scfactor._models.gmf.model.gauge import fisher_axes
from scfactor._models.gmf.model.modalities import separated
from scfactor._models.gmf.model.problem import Layout, Problem, State
from scfactor._models.novelty import CALIBRATION_CELLS, spread_evenly

# For the progress bar. After a sample, the more cells there are, the fewer sweeps they need.
_STARTING_PASSES, _TYPICAL_SWEEPS = 5, 15
# The default tolerance: its floor, and its growth for each cell and column, up to so many cells.
_LEAST_TOL, _TOL_GROWTH, _MOST_CELLS_FOR_TOL, _OTHER_COLUMNS = 1.5e-4, 2.5e-9, 100_000, 10
# Without factors a fit is a GLM, which users compare with other programs digit by digit.
_GLM_TOL = 1e-10
# A tolerance below this asks for more than the expansion of the zeros can give.
_TIGHT_TOL = 1e-4
# If the exact sweep finds the expansion off by this share of the objective, the fit goes on without it.
_POOR_EXPANSION = 1e-2
# A sample's optimum is too rough to be worth reaching closely. The second gets a sweep for each so many cells.
_FIRST_SAMPLE_TOL, _SECOND_SAMPLE_TOL, _CELLS_PER_SWEEP = 6e-4, 3e-4, 16_000
# The negative binomial's α before it is first estimated: typical of UMI counts.
_FIRST_ALPHA = 0.1
# Beyond this many cells, their last steps are left out: a few hundredths of a score's standard error.
_MOST_PRECISE_CELLS = 50_000
# A component is dead when a cell's counts say less of it than this share of the penalty.
_DEAD = 2e-3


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

    def tolerance(self, n_cells: int) -> float:
        """By default it grows with the cells: a sweep of many is dear, and follows many sweeps of a sample."""
        if self.tol is not None:
            return self.tol
        if not self.rank:
            return _GLM_TOL
        growing = (self.rank + _OTHER_COLUMNS) * _TOL_GROWTH * min(n_cells, _MOST_CELLS_FOR_TOL)
        return SOLVERS[self.solver].slack * max(_LEAST_TOL, growing)

    def posed(self, problem: Problem, summary: Summary, layout: Layout) -> Problem:
        """With the prior and the shortcuts that these settings mean."""
        problem = replace(problem, shrinks_batches=self.penalty is None and self.rank > 0)
        approximates = self.solver == "auto" and self.rank > 0 and (self.tol is None or self.tol >= _TIGHT_TOL)
        return skipping_zeros(problem, summary, layout) if approximates else problem

    def sample_limits(self, stage: Stage, is_first: bool, n_iter: int) -> tuple[int, float]:
        """The sweeps and the tolerance of a sample."""
        budget = (self.max_iter - n_iter) // 2
        if is_first:
            return budget, _FIRST_SAMPLE_TOL
        return min(budget, 2 + stage.problem.n_cells // _CELLS_PER_SWEEP), _SECOND_SAMPLE_TOL

    def new_tuner(self, problem: Problem) -> Tuner:
        modes = tuple(
            given if isinstance(given, str) else "fixed" if likelihood.family.inflated else None
            for given, (_, likelihood) in zip(self.dispersion, problem.likelihood.ranges, strict=True)
        )
        return Tuner(modes if any(modes) else None, self.penalty_factor if self.penalty is None else None)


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


def start(
    problem: Problem, null: State, settings: Settings, tuner: Tuner, rng: np.random.Generator
) -> tuple[State, State]:
    """The state of the design alone, and the first state with factors, for a problem in memory."""
    _require_memory(problem, null.layout.width + settings.rank)
    design = replace(null.copy(), penalty=settings.penalty or 0.0)
    design.dispersion = np.ones(problem.n_genes)
    for given, (own, likelihood) in zip(settings.dispersion, problem.likelihood.ranges, strict=True):
        if isinstance(given, np.ndarray) or (given and likelihood.family.dispersion == "shape"):
            design.dispersion[own] = given if isinstance(given, np.ndarray) else _FIRST_ALPHA
    settle_design(problem, design, tuner)
    if not settings.rank or isinstance(settings.init, State):
        return design, design.copy()
    return design, add_factors(problem, design, settings.rank, settings.init, rng)


def fit(problem: Problem, summary: Summary, null: State, settings: Settings) -> Fit:
    """`null` is the state of rank 0 that sums alone give."""
    problem = settings.posed(problem, summary, null.layout)
    _require_memory(problem, null.layout.width + settings.rank)
    rng, solver, tuner = np.random.default_rng(settings.seed), SOLVERS[settings.solver], settings.new_tuner(problem)
    solver.check(problem)
    stages = plan_stages(problem, summary, settings.rank, rng)
    sample, init = stages[0], settings.init
    own_settings = replace(settings, init=init[sample.cells]) if isinstance(init, np.ndarray) else settings
    problem.source.runtime.progress.plan("starting", cells=_STARTING_PASSES * sample.problem.n_cells)
    design, state = start(sample.problem, restricted(null, sample), own_settings, tuner, rng)
    previous, route = sample, stages if solver.staged and settings.rank else stages[-1:]
    if isinstance(init, State):
        state, previous, route = _resume(init, design, settings, tuner, stages[-1].problem), stages[-1], stages[-1:]
    n_iter, systems, history = 0, None, []
    for stage in route:
        first = ONE_STEP
        if stage is not previous:
            first = ROUGH._replace(placement=Placement.of(previous.problem, state))
            state = advance(state, previous, null, stage)
        is_last = stage is stages[-1]
        if is_last:
            budget, tol = settings.max_iter - n_iter, settings.tolerance(problem.n_cells if len(route) > 1 else 0)
        else:
            budget, tol = settings.sample_limits(stage, stage is sample, n_iter)
        expected = _TYPICAL_SWEEPS if stage is route[0] else min(budget, 1 + 100_000 // stage.problem.n_cells)
        label = "all cells" if is_last else f"{stage.problem.n_cells:,} cells"
        problem.source.runtime.progress.plan(label, cells=(expected + is_last) * stage.problem.n_cells)
        descent = solver.descend(stage.problem, state, budget, tol, tuner=tuner, first=first, rng=rng, systems=systems)
        systems = None if stage is sample else descent.systems
        n_iter, previous = n_iter + descent.n_sweeps, stage
        history += descent.history
    state, last, trace = _finish(stages[-1].problem, summary, state, descent)
    if abs(last.expansion_error) > _POOR_EXPANSION * trace[-1] and descent.stop_reason == "tolerance":
        exact = replace(stages[-1].problem, sparsity=None)
        problem.source.runtime.progress.plan("exact sweeps", cells=_STARTING_PASSES * problem.n_cells)
        descent = alternate(exact, state, settings.max_iter - n_iter, tol)
        n_iter, history = n_iter + descent.n_sweeps, history + descent.history
        state, last, trace = _finish(exact, summary, state, descent)
    history.append(Point(trace[-1], problem.n_cells, tuner.rounds))
    reason = "unconverged_cells" if descent.stop_reason == "tolerance" and last.n_unconverged else descent.stop_reason
    gain = _latent_gain(sample, design, state, last)
    return Fit(
        state,
        last,
        trace,
        history,
        reason,
        descent.gradient_residual,
        n_iter,
        gain,
        sample,
        _modality_gains(sample, design, state),
    )


def _resume(earlier: State, design: State, settings: Settings, tuner: Tuner, problem: Problem) -> State:
    """An earlier state under this fit's settings. What it estimated is estimated once more."""
    state = replace(earlier, penalty=design.penalty, gene_penalty=design.gene_penalty, least_scale=design.least_scale)
    if tuner.dispersion in {None, ("fixed",)}:
        state.dispersion = design.dispersion
    if state.inflation is None or design.inflation is None:
        state.inflation = design.inflation
    if tuner.pending:
        sweep(problem, state, FROZEN, gene_sums=False)
        tuner.update(problem, state)
        tuner.update(problem, state)
    return state


def _finish(problem: Problem, summary: Summary, state: State, descent: Descent) -> tuple[State, Sweep, list[float]]:
    """The last sweep converges the cells. If it shows that the last step was bad, that step is undone."""
    seen = problem.n_cells - summary.gene_missing
    means = [summary.gene_sums[own].sum() / seen[own].sum() for own, _ in problem.likelihood.ranges]
    baseline = problem.likelihood.predictor(problem.spread(means))
    effort = (PRECISE if problem.n_cells <= _MOST_PRECISE_CELLS else CONVERGED)._replace(exact=True, near=True)

    def converge() -> tuple[State, Sweep, float]:
        alive = _without_dead_components(state)
        last = sweep(problem, alive, effort, gene_sums=False, batch_sums=False, baseline=baseline)
        return alive, last, objective(problem, alive, last)

    alive, last, value = converge()
    trace = descent.trace
    if trace and descent.last_move is not None and value - last.expansion_error > trace[-1] * (1 + resolution(problem)):
        descent.last_move.times(-1).add_to(state)
        alive, last, value = converge()
    return alive, last, [*trace, value]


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
