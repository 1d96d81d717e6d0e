"""The half of an iteration that updates the usages: by column in memory, or by cell in one pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from scfactor._engine import Block, Partial, Rows, Runtime
from scfactor._models.nmf.nnls import Nnls
from scfactor._models.nmf.problem import Genes, Problem, block_targets, moment_sums
from scfactor._models.nmf.simplex import sweep_usages

_SWEEPS = 3
_REVIVALS_PER_PROGRAM = 2
_CELLS_PER_TASK = 2048


@dataclass(frozen=True)
class State:
    """A feasible point."""

    genes: Genes
    usages: np.ndarray
    """Cells × programs."""
    moments: Any
    """What the objective needs of the usages."""
    prices: np.ndarray
    """The multipliers μ of the column sums: at the optimum each cell minimises its error + 2 μᵀh."""


class UsageStep(Protocol):
    def __call__(self, objective: Any, genes: Genes, state: State, momentum: float) -> State:
        """Usages for `genes`, which follow those of `state` and were extrapolated by `momentum`."""

    def revived(self, state: State) -> State:
        """`state`, or one of the same objective in which a dead program has a new chance."""

    def restored(self, state: State) -> State:
        """`state`, after steps from it that were not accepted."""


class ByColumn:
    """The paper's step, on a problem in memory that has no empty cells."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._random = problem, np.random.default_rng(seed)
        self._earlier: np.ndarray | None = None
        self._n_revivals = 0

    def __call__(self, objective: Any, genes: Genes, state: State, momentum: float) -> State:
        current = state.usages.T
        if momentum > 0 and self._earlier is not None:
            usages = current - self._earlier
            usages *= momentum
            usages += current
        else:
            usages = current.copy()
        self._earlier = current
        return self.swept(genes, usages, state.prices)

    def swept(self, genes: Genes, usages: np.ndarray, prices: np.ndarray) -> State:
        """From any `usages` (programs × cells), which are overwritten."""
        usages, prices = np.ascontiguousarray(usages), prices.copy()
        targets, gram = self._problem.targets(genes), genes.programs @ genes.programs.T
        for _ in range(_SWEEPS):
            sweep_usages(usages, targets, gram, float(self._problem.n_cells), prices)
        return State(genes, usages.T, self._problem.moments(usages.T), prices)

    def revived(self, state: State) -> State:
        """A zero program's usages are free, so they go to the cells whose residual is like a random cell's."""
        problem, (programs, baselines) = self._problem, state.genes
        dead = np.flatnonzero(~programs.any(axis=1))
        if not len(dead) or self._n_revivals >= _REVIVALS_PER_PROGRAM * len(programs):
            return state
        self._n_revivals += len(dead)
        seeds = self._random.integers(problem.n_cells, size=len(dead))
        picks = np.zeros((problem.n_cells, len(dead)))
        picks[seeds, np.arange(len(dead))] = 1
        fitted = state.usages[seeds] @ programs + baselines[problem.batch[seeds]]
        missed = np.maximum(problem.moments(picks).cross - fitted, 0)
        likeness = np.maximum(problem.targets(Genes(missed, baselines)) - missed @ programs.T @ state.usages.T, 0)
        usages, found = state.usages.T.copy(), likeness.any(axis=1)
        usages[dead[found]] = likeness[found] / likeness[found].mean(axis=1, keepdims=True)
        self._earlier = None
        return replace(state, usages=usages.T, moments=problem.moments(usages.T))

    def restored(self, state: State) -> State:
        return state


class ByCell:
    """The whole block of usages at once, in one pass that also gives their moments.

    Given the prices, the cells are independent. The prices are those that keep the sums of the sampled
    cells' usages as they are. What then remains of a column's error is moved into the scale of its
    program, which changes no fitted value. All states share one array of usages.
    """

    def __init__(self, problem: Problem, sample: Problem, cells: np.ndarray, n_programs: int, priced: bool) -> None:
        self._problem, self._sample, self._cells, self._priced = problem, sample, cells, priced
        self._usages = np.zeros((problem.source.n_rows, n_programs))
        self._accepted: tuple[State, np.ndarray] | None = None

    def __call__(self, objective: Any, genes: Genes, state: State, momentum: float) -> State:
        if not self._priced:
            return self._solved(genes, np.zeros(len(state.prices)))
        if self._accepted is None or self._accepted[0] is not state:
            sampled = state.usages[self._cells] if state.usages is self._usages else state.usages
            self._accepted = state, sampled
        return self._solved(genes, _prices_for(self._sample, genes, self._accepted[1], state.prices))

    def revived(self, state: State) -> State:
        return state

    def restored(self, state: State) -> State:
        return self._solved(state.genes, state.prices)

    def _solved(self, genes: Genes, prices: np.ndarray) -> State:
        problem, programs, usages = self._problem, genes.programs, self._usages
        solver = Nnls.for_prices(programs @ programs.T, bool(prices.any()))
        shared = (problem.panels(programs), genes.baselines @ programs.T + prices, solver)
        rows = {"batch": problem.batch, "support": usages > 0}
        moments = problem.moments_from(problem.source.map_reduce(_solve_block, shared, rows, {"usages": usages}))
        means = moments.batch_totals.sum(axis=0) / problem.n_cells
        factors = np.divide(1.0, means, out=np.zeros(len(means)), where=means > 0)
        usages *= factors
        return State(
            genes._replace(programs=programs * means[:, None]), usages, moments.scaled(factors), prices * means
        )


def solve_in_memory(
    solver: Nnls, targets: np.ndarray, support: np.ndarray | None, runtime: Runtime, out: np.ndarray | None = None
) -> np.ndarray:
    """`Nnls.solve` on all threads. `out` may be `targets`."""
    usages = np.empty(targets.shape) if out is None else out

    def solve(span: slice) -> None:
        usages[span] = solver.solve(targets[span], None if support is None else support[span])[0]

    runtime.map_ranges(solve, len(targets), _CELLS_PER_TASK)
    return usages


def _solve_block(block: Block, rows: Rows, shared: tuple[np.ndarray, np.ndarray, Nnls]) -> Partial:
    panels, offsets, solver = shared
    targets = block_targets(block, rows["batch"], panels, offsets)
    targets[np.diff(block.indptr) == 0] = 0
    usages = solver.solve(targets, rows["support"])[0]
    return Partial(moment_sums(block, rows["batch"], len(offsets), usages), {"usages": usages})


def _prices_for(sample: Problem, genes: Genes, usages: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The prices at which the sample's best usages have the sums of `usages`: damped Newton steps on the dual."""
    gram, runtime = genes.programs @ genes.programs.T, sample.source.runtime
    solver, targets, alive = Nnls.for_prices(gram, True), sample.targets(genes).T, gram.diagonal() > 0
    wanted = usages.sum(axis=0) * alive

    def dual(prices: np.ndarray, near: np.ndarray) -> tuple[float, np.ndarray]:
        shifted = targets - prices
        best = solve_in_memory(solver, shifted, near > 0, runtime)
        return -float(np.einsum("ij,ij->", best, shifted)) - 2 * float(prices @ wanted), best

    value, usages = dual(prices, usages)
    for _ in range(30):
        excess = usages.sum(axis=0) - wanted
        if np.abs(excess).max() <= 1e-10 * len(usages):
            break
        parts = np.array_split(usages, -(-len(usages) // _CELLS_PER_TASK))
        curvature = np.sum(list(runtime.map(solver.sensitivity, parts)), axis=0)
        # A program that no cell uses has no curvature, so it is treated as if all did.
        curvature += np.diag(np.where(curvature.diagonal() > 0, 0, len(usages) * solver.inverse_norms**2 + ~alive))
        step = np.linalg.solve(curvature + 1e-12 * np.diag(curvature.diagonal()), excess)
        for length in 0.25 ** np.arange(12):
            new_value, new_usages = dual(prices + length * step, usages)
            # Near the root, the dual's rise is lost in rounding.
            if new_value > value - 1e-14 * abs(value):
                break
        else:
            break
        prices, value, usages = prices + length * step, new_value, new_usages
    return prices * alive
