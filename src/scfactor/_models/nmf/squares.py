"""NMF by least squares: its objective, and the steps for the usages, by column in memory or by cell in one pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scfactor._engine import Block, Partial, Rows, Runtime
from scfactor._engine.jit import kernel, plain, subroutine
from scfactor._models.nmf.descent import Objective, State
from scfactor._models.nmf.nnls import Nnls
from scfactor._models.nmf.problem import (
    BASELINE_RIDGE,
    Genes,
    Moments,
    Problem,
    best_baselines,
    block_targets,
    holds_sparsity,
    moment_sums,
    rescaling,
)
from scfactor._models.nmf.regularizers import L1, Regularizer

PROXIMAL = 1e-5
"""The weight δ of a proximal term, relative to the curvature of its block."""
_SWEEPS = 4
_REVIVALS_PER_PROGRAM = 2
# Cells or genes. Rows whose length is a power of two would compete for the same places in the cache.
_PER_TASK = 1000


@dataclass(frozen=True)
class SquaredObjective(Objective):
    """The squared error + n · penalty · R(W) + the ridge of the baselines."""

    regularizer: Regularizer

    @property
    def weight(self) -> float:
        """λ."""
        return self.penalty * self.problem.n_cells

    @property
    def scale(self) -> float:
        """The objective of no programs at all."""
        return self.problem.total_squares

    def relative_error(self, genes: Genes, moments: Moments) -> float:
        return self.problem.error(genes, moments) / self.scale

    def strengths(self, genes: Genes, moments: Moments) -> np.ndarray:
        """Each program's own sum of squares, over that of the data."""
        return moments.gram.diagonal() * np.sum(genes.programs**2, axis=1) / self.scale

    def value(self, genes: Genes, moments: Moments) -> float:
        ridge = BASELINE_RIDGE * float(np.vdot(genes.baselines, genes.baselines))
        return self.problem.error(genes, moments) + self.weight * self.regularizer.value(genes.programs) + ridge

    def improved(self, genes: Genes, moments: Moments) -> Genes:
        """A few cycles of exact steps, for each program with a proximal term and then for the baselines."""
        improved = Genes(*map(np.empty_like, genes))

        def improve(span: slice) -> None:
            programs, baselines = genes.programs[:, span].copy(), genes.baselines[:, span]
            own = moments._replace(cross=plain(moments.cross[:, span]))
            for _ in range(_SWEEPS):
                cross = self._cross(baselines, own)
                if is_separable:
                    _sweep_l1(programs, cross, plain(moments.gram), self.weight)
                else:
                    for index in range(len(programs)):
                        programs[index] = self._step(programs, index, cross, moments.gram)
                baselines = self._baselines(programs, own, span)
            improved.programs[:, span], improved.baselines[:, span] = programs, baselines

        n_genes, is_separable = genes.programs.shape[1], type(self.regularizer) is L1
        self.problem.source.runtime.map_ranges(improve, n_genes, _PER_TASK if is_separable else n_genes)
        return improved

    def kkt_residual(self, genes: Genes, moments: Moments) -> float:
        """The longest step that any program or baseline would take by itself, over the largest of their entries."""
        programs, baselines = genes
        cross = self._cross(baselines, moments)
        steps = np.array([self._step(programs, index, cross, moments.gram) for index in range(len(programs))])
        before, after = np.vstack([programs, baselines]), np.vstack([steps, self._baselines(programs, moments)])
        return float(np.abs(after - before).max() / (max(before.max(), after.max()) or 1.0))

    def retuned(self, genes: Genes, moments: Moments) -> SquaredObjective:
        """With the penalty at which the next step leaves the wanted share of zeros; itself if that share holds."""
        programs = genes.programs
        if self.sparsity is None or holds_sparsity(programs, self.sparsity, self.penalty):
            return self
        # A loading is zero exactly when its pull is at most λ / 2.
        pulls = self._cross(genes.baselines, moments) - (moments.gram - np.diag(moments.gram.diagonal())) @ programs
        return replace(self, penalty=max(2 * float(np.quantile(pulls, self.sparsity)) / self.problem.n_cells, 0.0))

    def _cross(self, baselines: np.ndarray, moments: Moments) -> np.ndarray:
        return moments.cross - moments.batch_totals.T @ baselines if self.problem.n_batches > 1 else moments.cross

    def _step(self, programs: np.ndarray, index: int, cross: np.ndarray, gram: np.ndarray) -> np.ndarray:
        curvature = gram[index, index] * (1 + PROXIMAL)
        if curvature == 0:
            return programs[index]
        target = programs[index] + (cross[index] - gram[index] @ programs) / curvature
        return self.regularizer.step(programs, index, target, self.weight / curvature)

    def _baselines(self, programs: np.ndarray, moments: Moments, genes: slice = slice(None)) -> np.ndarray:
        problem, sums = self.problem, self.problem.batch_sums[:, genes]
        if problem.n_batches == 1:
            return np.zeros_like(sums)
        return best_baselines(sums - moments.batch_totals @ programs, problem.batch_sizes)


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
        return self.swept(genes, usages, state.prices, (state.usages, state.moments))

    def swept(
        self, genes: Genes, usages: np.ndarray, prices: np.ndarray, near: tuple[np.ndarray, Moments] | None = None
    ) -> State:
        """From any `usages` (programs × cells), which are overwritten. `near` is for `Problem.moments`."""
        usages, prices = np.ascontiguousarray(usages), prices.copy()
        targets, gram = self._problem.targets(genes, dtype=np.float32), genes.programs @ genes.programs.T
        for _ in range(_SWEEPS):
            sweep_usages(usages, targets, gram, float(self._problem.n_cells), prices)
        return State(genes, usages.T, self._problem.moments(usages.T, near), prices)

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
        return replace(state, usages=usages.T, moments=problem.moments(usages.T, (state.usages, state.moments)))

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
        means, factors = rescaling(moments.batch_totals, problem.n_cells)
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

    runtime.map_ranges(solve, len(targets), _PER_TASK)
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
        parts = np.array_split(usages, -(-len(usages) // _PER_TASK))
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


@subroutine
def _subtract_rows(v: np.ndarray, weights: np.ndarray, factor: float, rows: np.ndarray) -> None:
    """v −= factor · weights @ rows, four rows at a time."""
    k = len(weights)
    for a in range(0, k - k % 4, 4):
        g0, g1, g2, g3 = factor * weights[a], factor * weights[a + 1], factor * weights[a + 2], factor * weights[a + 3]
        h0, h1, h2, h3 = rows[a], rows[a + 1], rows[a + 2], rows[a + 3]
        for i in range(len(v)):
            v[i] -= g0 * h0[i] + g1 * h1[i] + g2 * h2[i] + g3 * h3[i]
    for a in range(k - k % 4, k):
        g0, h0 = factor * weights[a], rows[a]
        for i in range(len(v)):
            v[i] -= g0 * h0[i]


@kernel
def _sweep_l1(programs: np.ndarray, cross: np.ndarray, gram: np.ndarray, weight: float) -> None:
    """`SquaredObjective._step` under `L1`, for every program."""
    v = np.empty(programs.shape[1])
    for a in range(len(programs)):
        if gram[a, a] > 0:
            step = 1 / (gram[a, a] * (1 + PROXIMAL))
            for j in range(len(v)):
                v[j] = programs[a, j] + step * (cross[a, j] - weight / 2)
            _subtract_rows(v, gram[a], step, programs)
            for j in range(len(v)):
                programs[a, j] = max(v[j], 0.0)


@kernel
def project_to_simplex(v: np.ndarray, total: float, threshold: float, out: np.ndarray) -> float:
    """Set `out` to the nearest point to v that is non-negative and sums to `total`: max(v − τ, 0).

    It returns τ, the paper's −C, for which `threshold` is a guess. The sum is convex and piecewise
    linear in τ, so Newton's method ends at the exact root, and needs no sorting.
    """
    n_steps, previous = 0, 0
    while True:
        count, excess = 0, 0.0
        for i in range(len(v)):
            count += v[i] > threshold
            excess += max(v[i] - threshold, 0.0)
        if count == 0:
            if n_steps > 0:
                break
            threshold = v[0] - total
        else:
            threshold += (excess - total) / count
            # After the first step the support only shrinks, until it stays.
            if count == previous or (n_steps > 2 and count > previous):
                break
        n_steps, previous = n_steps + 1, count
    for i in range(len(v)):
        out[i] = max(v[i] - threshold, 0.0)
    return threshold


@kernel
def sweep_usages(usages: np.ndarray, targets: np.ndarray, gram: np.ndarray, total: float, prices: np.ndarray) -> None:
    """Update each row h of `usages` (programs × cells), and in `prices` the multiplier of its sum.

    The paper's Rᵀw is a row of `targets` = (XW)ᵀ, less the other usages weighted by `gram` = WᵀW.
    """
    k, n = usages.shape
    v = np.empty(n)
    for j in range(k):
        curvature = gram[j, j] * (1 + PROXIMAL) if gram[j, j] > 0 else 1.0
        for i in range(n):
            v[i] = usages[j, i] + targets[j, i] / curvature
        _subtract_rows(v, gram[j], 1 / curvature, usages)
        prices[j] = curvature * project_to_simplex(v, total, prices[j] / curvature, usages[j])
