"""Stability and error by rank, from fits to random halves of a sample."""

from dataclasses import replace
from functools import partial

import numpy as np

from scfactor._engine.resources import require_memory
from scfactor._models.nmf.descent import Objective
from scfactor._models.nmf.fit import LEAST_CELLS_PER_PROGRAM, fit_in_memory, sample_size
from scfactor._models.nmf.losses import Settings
from scfactor._models.nmf.markers import STABLE, consensus_programs, lone_genes, mutual_stabilities
from scfactor._models.nmf.problem import SAMPLE_CELLS, Problem
from scfactor._models.rank import RankChoice

CRITERIA = ("stability", "error")
# A program speaks fully for its rank from this stability on, and fully against it up to `STABLE`.
_CERTAIN = 0.9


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
    found, support = zip(*(_judged(np.array(own)) for own in runs), strict=True)
    by_restart = np.array([own.mean(axis=1) for own in found])
    by_program = [np.sort(own.mean(axis=0))[::-1] for own in found]
    table = {
        "rank": ranks,
        "support": np.array(support),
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


def _judged(runs: np.ndarray) -> tuple[np.ndarray, float]:
    """The stabilities, and the support for this rank. One abundant gene always comes back, so it lends none."""
    programs = consensus_programs(runs, runs[0])
    found = mutual_stabilities(runs, programs)
    votes = np.interp(found.mean(axis=0), (STABLE, _CERTAIN), (-1, 1))
    return found, float(np.minimum(votes, lone_genes(programs) < 0).sum())


def _elbow(ranks: np.ndarray, errors: np.ndarray) -> int:
    """The point furthest below the straight line between the ends of the curve."""
    return int(np.argmax(np.interp(ranks, ranks[[0, -1]], errors[[0, -1]]) - errors))
