"""Stability and error by rank, from fits to random halves of a sample."""

from dataclasses import replace
from functools import partial

import numpy as np

from scfactor._engine.resources import require_memory
from scfactor._models.nmf.consensus import consensus_programs, stabilities
from scfactor._models.nmf.descent import Objective
from scfactor._models.nmf.fit import LEAST_CELLS_PER_PROGRAM, fit_in_memory, sample_size
from scfactor._models.nmf.losses import Settings
from scfactor._models.nmf.problem import SAMPLE_CELLS, Problem
from scfactor._models.rank import RankChoice

CRITERIA = ("stability", "error")
STABLE = 0.5
"""The silhouette from which a program counts as found again."""

# A program speaks fully against its rank at the first stability, and fully for it at the second.
_AGAINST, _FOR = 0.4, 0.8


def choose_rank(problem: Problem, ranks: np.ndarray, criterion: str, settings: Settings) -> RankChoice:
    """Each restart sees another half of the cells, since on the same cells even a program of noise comes back."""
    largest, n_restarts, progress = int(ranks[-1]), settings.n_restarts, problem.source.runtime.progress
    # Each fit sees half of the sample.
    size = min(sample_size(problem, largest), max(SAMPLE_CELLS // 2, 2 * LEAST_CELLS_PER_PROGRAM * largest))
    of_runs = 16.0 * problem.source.n_cols * n_restarts * ranks.sum()
    require_memory(of_runs + 20.0 * size * largest, "The rank selection", "Give fewer or smaller `ranks`.")
    sample = problem.sample(size, settings.seed)[0]
    runs: list[list[np.ndarray]] = [[] for _ in ranks]
    errors = np.empty((len(ranks), n_restarts))
    for restart, seed in enumerate(np.random.default_rng(settings.seed).integers(2**31, size=n_restarts).tolist()):
        objective = settings.objective(sample.sample(-(-sample.n_cells // 2), seed)[0].for_one_thread())
        progress.plan(f"start {restart + 1} of {n_restarts}", steps=ranks.sum())
        fits = sample.source.runtime.map(partial(_fit, objective, replace(settings, seed=seed)), ranks.tolist())
        for index, (programs, error) in enumerate(fits):
            errors[index, restart] = error
            runs[index].append(programs)
            progress.step(len(programs))
    noise = settings.loss.gene_noise
    silhouettes = [stabilities(own, consensus_programs(own, own[0]), noise(own)) for own in map(np.array, runs)]
    by_restart = np.array([own.mean(axis=1) for own in silhouettes])
    by_program = [np.sort(own.mean(axis=0))[::-1] for own in silhouettes]
    table = {
        "rank": ranks,
        "support": np.array([np.interp(own, (_AGAINST, _FOR), (-1, 1)).sum() for own in by_program]),
        "n_stable": np.array([np.sum(own >= STABLE) for own in by_program]),
        "least_stability": np.array([own[-1] for own in by_program]),
    }
    for name, values in (("stability", by_restart), ("error", errors)):
        table |= {name: values.mean(axis=1), f"{name}_se": values.std(axis=1, ddof=1) / np.sqrt(n_restarts)}
    chosen = int(np.argmax(table["support"])) if criterion == "stability" else _elbow(ranks, table["error"])
    info = {"n_restarts": n_restarts, "n_sampled": sample.n_cells, "program_stability": np.concatenate(by_program)}
    return RankChoice(int(ranks[chosen]), criterion, table, info)


def _fit(objective: Objective, settings: Settings, rank: int) -> tuple[np.ndarray, float]:
    state = fit_in_memory(objective, settings.start(objective, rank), settings).state
    return state.genes.programs, objective.relative_error(state.genes, state.moments)


def _elbow(ranks: np.ndarray, errors: np.ndarray) -> int:
    """The point furthest below the straight line between the ends of the curve."""
    return int(np.argmax(np.interp(ranks, ranks[[0, -1]], errors[[0, -1]]) - errors))
