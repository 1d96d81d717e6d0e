"""The usages of fixed programs in new cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scfactor._engine import Block, BlockSource, Partial, Rows, Runtime
from scfactor._engine.jit import kernel, plain
from scfactor._engine.products import as_panels, times
from scfactor._engine.resources import require_memory
from scfactor._models.design import group_means
from scfactor._models.nmf.nnls import Nnls
from scfactor._models.nmf.problem import Genes, Problem, best_baselines
from scfactor._models.nmf.usages import solve_in_memory

_BASELINE_CELLS = 16_384
_BASELINE_TOL = 1e-6
_BASELINE_ITERATIONS = 2000
_ROUNDS_ON_ALL_CELLS = 3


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


def project_cells(problem: Problem, genes: Genes, thresholds: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """The usages under a fit. It takes one pass, and a second where many cells are of `unseen` batches.

    A program's price is its threshold times its squared length, so that missing genes lower both alike.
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
        if new.sum() > _BASELINE_CELLS:
            sample, cells = problem.sample(_BASELINE_CELLS, seed=0, among=new)
            baselines, rounds = estimate(sample, targets[cells], sample.batch, baselines, rounds), _ROUNDS_ON_ALL_CELLS
        baselines = estimate(problem, targets[new], problem.batch[new], baselines, rounds)
        targets[new] -= (baselines @ programs.T)[problem.batch[new]]
    return solve_in_memory(solver, targets, None, runtime, out=targets)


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
