"""A whole fit: starts and restarts in memory, the finish on all cells, and the result in order of strength."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scfactor._engine.resources import require_memory
from scfactor._models.nmf.descent import Descent, Objective, descend
from scfactor._models.nmf.losses import SQUARED, Settings
from scfactor._models.nmf.markers import consensus_programs, stabilities
from scfactor._models.nmf.problem import SAMPLE_CELLS, Genes, Problem
from scfactor._models.nmf.regularizers import L1
from scfactor._models.nmf.starts import Start
from scfactor._models.rank import ROUGH_TOL

_SAMPLE_ENTRIES = 6_000_000
LEAST_CELLS_PER_PROGRAM = 100
# Iterations in memory are cheap, and a longer look carries them over plateaus. Rough fits take half.
_WINDOW = 10
# For the progress bar.
_USUAL_ITERATIONS = 150


@dataclass(frozen=True)
class NmfFit:
    """Strongest first, with usages that average 1 over the cells that are not empty."""

    genes: Genes
    usages: np.ndarray
    prices: np.ndarray
    dispersions: np.ndarray | None
    """Under the Poisson loss: what the scalings of new batches are held back by."""
    order: np.ndarray
    """The position that each program had during the fit."""
    variance_ratio: np.ndarray
    stability: np.ndarray | None
    penalty: float
    relative_error: float
    kkt_residual: float
    trace: np.ndarray
    n_iter: int
    n_sampled: int
    converged: bool


def sample_size(problem: Problem, n_programs: int) -> int:
    """As many cells as pin the programs down and are cheap to hold; all, if that is most of them."""
    affordable = min(SAMPLE_CELLS, _SAMPLE_ENTRIES * problem.n_cells // problem.n_nonzero)
    size = max(affordable, LEAST_CELLS_PER_PROGRAM * n_programs, 2048)
    return problem.n_cells if problem.n_cells <= 1.25 * size else size


def fit_nmf(problem: Problem, n_programs: int, settings: Settings) -> NmfFit:
    n_rows, n_genes = problem.source.n_rows, problem.source.n_cols
    by_gene = 8.0 * n_genes * (n_programs * (12 + 4 * settings.n_restarts) + 10 * problem.n_batches)
    by_cell = settings.loss.bytes_per_usage * n_rows * n_programs
    require_memory(by_cell + by_gene, "The fit", "Lower n_comps, or choose fewer genes.")
    sample, cells = problem.sample(sample_size(problem, n_programs), settings.seed)
    descent, runs = _fit_sample(sample.for_all_threads(), n_programs, settings)
    problem.source.runtime.progress.plan("scoring all cells", cells=n_rows)
    return _result(problem, *settings.loss.finish(problem, descent, cells, settings), runs, len(cells))


def fit_in_memory(
    objective: Objective, initial: Start, settings: Settings, tick: float = 0, window: int = _WINDOW // 2
) -> Descent:
    """The paper's descent, on a problem that `Problem.sample` gave."""
    state, step = settings.loss.first_step(objective, initial, settings.seed)
    return descend(objective, state, step, max_iter=settings.max_iter, tol=settings.tol, window=window, tick=tick)


def _first_fit(objective: Objective, n_programs: int, settings: Settings) -> Descent:
    """Where a few genes hold most of the variance they decide the usages, so the long search does without the rest."""
    sample = objective.problem
    is_separable = settings.loss is SQUARED and type(settings.regularizer) is L1 and settings.sparsity is None
    if not is_separable or (leading := sample.leading_genes()) is None:
        return fit_in_memory(objective, settings.start(objective, n_programs), settings, tick=1, window=_WINDOW)
    narrow = replace(objective, problem=sample.of_genes(leading).for_all_threads())
    # The objective of all genes is up to twice as large.
    state = _first_fit(narrow, n_programs, replace(settings, tol=2 * settings.tol)).state
    genes = Genes(np.zeros((n_programs, sample.source.n_cols)), np.zeros(sample.batch_sums.shape))
    genes.programs[:, leading], genes.baselines[:, leading] = state.genes
    moments = sample.moments(state.usages)
    for _ in range(_WINDOW // 2):
        genes = objective.improved(genes, moments)
    return fit_in_memory(objective, (genes, state.usages.T.copy()), settings, tick=1, window=1)


def _fit_sample(sample: Problem, n_programs: int, settings: Settings) -> tuple[Descent, np.ndarray | None]:
    """One fit, or the fit that starts from the consensus of several, and then also their programs in halves."""
    progress, n_restarts = sample.source.runtime.progress, settings.n_restarts
    progress.plan("fitting", steps=min(settings.max_iter, _USUAL_ITERATIONS))
    objective = settings.objective(sample)
    best = _first_fit(objective, n_programs, settings)
    if n_restarts == 1:
        return best, None
    # One penalty for all, so that their objectives compare.
    fixed, runs = replace(best.objective, sparsity=None), [best.state.genes.programs]
    progress.plan("restarts", steps=n_restarts)
    alone = replace(fixed, problem=sample.for_one_thread())

    # A restart only has to show which programs it has found. The fit from their consensus is converged.
    rough = replace(settings, init="random", tol=max(settings.tol, ROUGH_TOL), penalty=fixed.penalty, sparsity=None)

    def in_half(descent: Descent, seed: int) -> np.ndarray:
        """On the same cells even a program of noise comes back, so a start goes on with a random half of them."""
        half, cells = alone.problem.sample(-(-sample.n_cells // 2), seed)
        initial = (descent.state.genes, descent.state.usages[cells].T.copy())
        found = fit_in_memory(rough.objective(half.for_one_thread()), initial, rough)
        return found.state.genes.programs

    def restart(seed: int) -> tuple[Descent, np.ndarray]:
        own = replace(rough, seed=seed)
        descent = fit_in_memory(alone, own.start(alone, n_programs), own)
        return descent, in_half(descent, seed)

    seeds = np.random.default_rng(settings.seed).integers(2**31, size=n_restarts - 1).tolist()
    halves = [in_half(best, settings.seed)]
    for descent, half in sample.source.runtime.map(restart, seeds):
        halves.append(half)
        runs.append(descent.state.genes.programs)
        best = min(best, descent, key=lambda item: item.trace[-1])
        progress.step()
    genes = best.state.genes._replace(programs=consensus_programs(np.array(runs), best.state.genes.programs))
    initial = (genes, best.state.usages.T.copy())
    return fit_in_memory(replace(fixed, sparsity=settings.sparsity), initial, settings, window=_WINDOW), np.array(
        halves
    )


def _result(
    problem: Problem, descent: Descent, usage_residual: float, runs: np.ndarray | None, n_sampled: int
) -> NmfFit:
    state = descent.state
    programs, usages = state.genes.programs, state.usages
    shares = descent.objective.strengths(state.genes, state.moments)
    order = np.argsort(-shares, kind="stable")
    for first in range(0, len(usages), 2**16):  # in place: a second copy would double the memory of a large fit
        usages[first : first + 2**16] = usages[first : first + 2**16, order]
    # Any usages are optimal for a zero program; even ones keep the column's sum.
    usages[:, ~programs[order].any(axis=1)] = problem.filled[:, None]
    return NmfFit(
        genes=state.genes._replace(programs=programs[order]),
        usages=usages,
        prices=state.prices[order],
        dispersions=getattr(descent.objective, "dispersions", None),
        order=order,
        variance_ratio=shares[order],
        stability=None if runs is None else stabilities(runs, programs[order]),
        penalty=descent.objective.penalty,
        relative_error=descent.objective.relative_error(state.genes, state.moments),
        kkt_residual=max(descent.objective.kkt_residual(state.genes, state.moments), usage_residual),
        trace=np.array(descent.trace),
        n_iter=descent.n_iter,
        n_sampled=n_sampled,
        converged=descent.converged,
    )
