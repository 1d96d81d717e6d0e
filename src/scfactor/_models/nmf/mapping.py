"""The usages of fixed programs in new cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scfactor._engine import Block, BlockSource, Partial, Rows, Runtime
from scfactor._engine.jit import kernel, plain
from scfactor._engine.products import as_panels, times
from scfactor._engine.resources import require_memory
from scfactor._models.design import group_means, group_sums
from scfactor._models.nmf.nnls import Nnls
from scfactor._models.nmf.poisson import EXACT, ScalingPrior, solve_cells
from scfactor._models.nmf.problem import SAMPLE_CELLS, Genes, Problem, best_baselines
from scfactor._models.nmf.squares import solve_in_memory

_BASELINE_TOL = 1e-6
_BASELINE_ITERATIONS = 2000
_ROUNDS_ON_ALL_CELLS = 3
_SCALING_ROUNDS, _SCALING_TOL = 50, 3e-3


@dataclass(frozen=True)
class Mapped:
    usages: np.ndarray
    residuals: np.ndarray
    """The length of each cell's residual."""
    lengths: np.ndarray
    """The length of each cell."""
    n_iter: np.ndarray


def map_cells(source: BlockSource, programs: np.ndarray, scales: np.ndarray, solver: Nnls) -> Mapped:
    """One pass: NNLS for every cell, with its genes divided by `scales`. `solver` is that of `programs`."""
    _require_room(source.n_rows, len(programs))
    source.runtime.progress.plan("solving", cells=source.n_rows)
    return Mapped(**source.map_reduce(_map_block, (as_panels((programs / scales).T), 1 / scales, solver)))


def project_cells(
    problem: Problem, genes: Genes, thresholds: np.ndarray, unseen: np.ndarray, dispersions: np.ndarray
) -> tuple[np.ndarray, Genes]:
    """The usages under a fit, and `genes` with the effects of the `unseen` batches. Many such cells take a second pass.

    A program's price is its threshold times its squared length, so that missing genes lower both alike.
    Baselines cannot hide the genes of a program, so they have no use for `dispersions`.
    """
    programs, runtime = genes.programs, problem.source.runtime
    _require_room(problem.source.n_rows, len(programs) * (3 if unseen.any() else 1))
    gram = programs @ programs.T
    solver, prices = Nnls.for_prices(gram, bool(thresholds.any())), thresholds * gram.diagonal()
    runtime.progress.plan("scoring", cells=problem.source.n_rows)
    targets = problem.targets(genes, order="F").T
    targets -= prices
    targets[~problem.filled] = 0
    new = problem.filled & unseen[problem.batch]
    if new.any():
        baselines, rounds = np.zeros(genes.baselines.shape), _BASELINE_ITERATIONS
        estimate = _BaselineEstimate(programs, solver, unseen, runtime)
        if new.sum() > SAMPLE_CELLS:
            sample, cells = problem.sample(SAMPLE_CELLS, seed=0, among=new)
            baselines, rounds = estimate(sample, targets[cells], sample.batch, baselines, rounds), _ROUNDS_ON_ALL_CELLS
        baselines = estimate(problem, targets[new], problem.batch[new], baselines, rounds)
        targets[new] -= (baselines @ programs.T)[problem.batch[new]]
        genes = Genes(programs, genes.baselines + baselines)
    return solve_in_memory(solver, targets, None, runtime, out=targets), genes


def map_counts(source: BlockSource, programs: np.ndarray, max_iter: int, tol: float) -> Mapped:
    """One pass: the Poisson usages. A length is here the root of a deviance, that of the cell from even usages."""
    _require_room(source.n_rows, len(programs))
    source.runtime.progress.plan("solving", cells=source.n_rows)
    return Mapped(**source.map_reduce(_map_count_block, (programs.T.copy(), max_iter, tol)))


def project_counts(
    problem: Problem, genes: Genes, thresholds: np.ndarray, unseen: np.ndarray, dispersions: np.ndarray
) -> tuple[np.ndarray, Genes]:
    """`project_cells` for a Poisson fit, whose prices are thresholds times the programs' sums."""
    programs, scalings = genes.programs, genes.baselines.copy()
    _require_room(problem.source.n_rows, len(programs))
    prices, progress = thresholds * programs.sum(axis=1), problem.source.runtime.progress

    def usages_of(cells: Problem, effort: tuple[int, float]) -> np.ndarray:
        shared = (programs.T.copy(), scalings @ programs.T + prices, effort)
        return cells.source.map_reduce(_project_count_block, shared, {"batch": cells.batch})["usages"]

    if (new := problem.filled & unseen[problem.batch]).any():
        sample = problem.sample(SAMPLE_CELLS, seed=0, among=new)[0]
        counts = sample.batch_sums.sum(axis=1, keepdims=True)
        prior = ScalingPrior(dispersions, counts, counts)  # with the programs fixed, no other batch can gain
        progress.plan("new batches", steps=_SCALING_ROUNDS)
        for _ in range(_SCALING_ROUNDS):
            expected = group_sums(usages_of(sample, (_SCALING_ROUNDS, 1e-4)), sample.batch, len(unseen)) @ programs
            earlier, scalings[unseen] = scalings[unseen], prior.best(sample.batch_sums, expected)[unseen]
            progress.step()
            if np.average(np.abs(scalings[unseen] / earlier - 1), weights=expected[unseen] + 1e-9) < _SCALING_TOL:
                break
    progress.plan("scoring", cells=problem.source.n_rows)
    return usages_of(problem, EXACT), Genes(programs, scalings)


@dataclass(frozen=True)
class _BaselineEstimate:
    """The fit's objective with the programs fixed. It is convex, and is solved by accelerated alternation."""

    programs: np.ndarray
    solver: Nnls
    unseen: np.ndarray
    runtime: Runtime

    def __call__(
        self, problem: Problem, targets: np.ndarray, batch: np.ndarray, baselines: np.ndarray, max_iter: int
    ) -> np.ndarray:
        self.runtime.progress.plan("new batches", steps=max_iter)
        sizes, sums = problem.batch_sizes * self.unseen, problem.batch_sums * self.unseen[:, None]
        enough = _BASELINE_TOL * np.max(sums / np.maximum(sizes, 1)[:, None])
        ahead, support, streak = baselines, None, 0
        for _ in range(max_iter):
            shifted = targets - (ahead @ self.programs.T)[batch]
            usages = solve_in_memory(self.solver, shifted, support, self.runtime, out=shifted)
            totals = group_means(usages, batch, len(sizes)) * sizes[:, None]
            previous, baselines, support = baselines, best_baselines(sums - totals @ self.programs, sizes), usages > 0
            if np.abs(baselines - ahead).max() <= enough:
                break
            streak = 0 if np.vdot(baselines - ahead, baselines - previous) < 0 else streak + 1
            ahead = baselines + streak / (streak + 3) * (baselines - previous)
            self.runtime.progress.step()
        return baselines


def _require_room(n_cells: int, n_columns: int) -> None:
    require_memory(8.0 * n_cells * (n_columns + 4), "The table of usages", "Map the cells in parts.")


def _map_block(block: Block, _rows: Rows, shared: tuple[np.ndarray, np.ndarray, Nnls]) -> Partial:
    panels, weights, solver = shared
    targets = times(block, panels, len(solver.gram))
    usages, n_iter = solver.solve(targets)
    squares = _row_squares(*block.csr, plain(weights))
    errors = squares + solver.objective(targets, usages)
    return Partial(
        rows={"usages": usages, "residuals": np.sqrt(errors.clip(0)), "lengths": np.sqrt(squares), "n_iter": n_iter}
    )


def _project_count_block(block: Block, rows: Rows, shared: tuple[np.ndarray, np.ndarray, tuple[int, float]]) -> Partial:
    factors, costs, effort = shared
    return Partial(rows={"usages": solve_cells(block, factors, costs[rows["batch"]], *effort)[0]})


def _map_count_block(block: Block, _rows: Rows, shared: tuple[np.ndarray, int, float]) -> Partial:
    factors, *effort = shared
    costs, cell = np.tile(factors.sum(axis=0), (block.n_rows, 1)), np.repeat(range(block.n_rows), np.diff(block.indptr))

    def solved(max_sweeps: int, tol: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        usages, means, n_iter = solve_cells(block, factors, costs, max_sweeps, tol)
        halves = np.bincount(cell, block.data * (np.log(block.data / means) - 1), block.n_rows) + usages @ costs[0]
        return usages, np.sqrt(2 * halves.clip(0)), n_iter

    usages, residuals, n_iter = solved(int(effort[0]), effort[1])
    return Partial(rows={"usages": usages, "residuals": residuals, "lengths": solved(0, 0.0)[1], "n_iter": n_iter})


@kernel
def _row_squares(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
    squares = np.empty(len(indptr) - 1)
    for i in range(len(squares)):
        total = 0.0
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            value = data[p] * weights[np.uint32(indices[p])]
            total += value * value
        squares[i] = total
    return squares
