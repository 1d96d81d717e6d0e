"""Start values, for a problem in memory: the genes' unknowns, and usages (programs × cells) that average 1."""

from dataclasses import replace

import numpy as np

from scfactor._models.nmf.descent import Objective
from scfactor._models.nmf.poisson import SMALL_LOADING, PoissonObjective
from scfactor._models.nmf.problem import Genes, Problem
from scfactor._models.svd import Operator, leading_svd

INITS = ("nndsvd", "random")
Start = tuple[Genes, np.ndarray]

_POWER_STEPS = 4


def squares_start(objective: Objective, n_programs: int, init: str, seed: int) -> Start:
    return _start(objective.problem, n_programs, init, seed)


def _start(problem: Problem, n_programs: int, init: str, seed: int) -> Start:
    random, baselines = np.random.default_rng(seed), _start_baselines(problem)
    draw = _nndsvd if init == "nndsvd" else _random
    programs, usages = draw(problem, baselines, n_programs, random)
    means = usages.mean(axis=1, keepdims=True)
    usages = np.divide(usages, means, out=np.ones(usages.shape), where=means > 0)
    return Genes(programs * means, baselines), usages


def poisson_start(objective: Objective, n_programs: int, init: str, seed: int) -> Start:
    """That of least squares, on genes of equal Poisson noise. The scalings begin with what batches differ in."""
    assert isinstance(objective, PoissonObjective)
    problem, sums = objective.problem, objective.problem.batch_sums
    means = sums.sum(axis=0) / problem.n_cells
    scales = np.sqrt(np.where(means > 0, means, 1))
    (programs, _), usages = _start(replace(problem, scales=scales, batch_sums=sums / scales), n_programs, init, seed)
    # A Poisson mean of zero is ruled out by a single count, so a small share is spread evenly.
    programs = (1 - SMALL_LOADING) * programs * scales + SMALL_LOADING * means / n_programs
    scalings = objective.prior.best(sums, np.outer(sums.sum(axis=1), means / means.sum()))
    usages = (1 - SMALL_LOADING) * usages + SMALL_LOADING
    return Genes(programs, scalings if problem.n_batches > 1 else np.ones(sums.shape)), usages


def _start_baselines(problem: Problem) -> np.ndarray:
    """A batch's mean less half of the lowest mean, so that no program begins as a batch."""
    if problem.n_batches == 1:
        return np.zeros_like(problem.batch_sums)
    sizes = problem.batch_sizes
    means = problem.batch_sums / np.maximum(sizes, 1)[:, None]
    return np.maximum(means - means[sizes >= sizes.mean() / 2].min(axis=0) / 2, 0)


def _random(
    problem: Problem, baselines: np.ndarray, n_programs: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    left = (problem.batch_sums.sum(axis=0) - problem.batch_sizes @ baselines) / problem.n_cells
    programs = random.exponential(size=(n_programs, len(left))) * np.maximum(left, 0) / n_programs
    return programs, random.exponential(size=(n_programs, problem.n_cells))


def _nndsvd(
    problem: Problem, baselines: np.ndarray, n_programs: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Boutsidis and Gallopoulos's start: of each singular pair, the heavier of its two non-negative parts."""
    n_genes = problem.source.n_cols

    def times(basis: np.ndarray) -> np.ndarray:
        return problem.targets(Genes(basis.T, baselines), dtype=np.float32).T

    def gram_times(basis: np.ndarray) -> np.ndarray:
        moments = problem.moments(times(basis))
        return (moments.cross - moments.batch_totals.T @ baselines).T

    left, values, right = leading_svd(Operator(n_genes, times, gram_times), n_programs, random, _POWER_STEPS)
    programs, usages = np.zeros((n_programs, n_genes)), np.zeros((n_programs, problem.n_cells))
    for index, (u, value, v) in enumerate(zip(left.T, values, right.T, strict=True)):
        parts = [(np.maximum(sign * u, 0), np.maximum(sign * v, 0)) for sign in (1, -1)]
        usages[index], program = max(parts, key=lambda part: np.linalg.norm(part[0]) * np.linalg.norm(part[1]))
        programs[index] = value * program
    return programs, usages
