"""Poisson NMF, X ~ Poisson(scalings[batch] · H Wᵀ): its objective, and the two halves of an iteration.

`Genes.baselines` holds the scalings here, which are 1 where there is one batch.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit, xlogy

from scfactor._engine import Block, GroupSums, Partial, Rows
from scfactor._engine.jit import loop_kernel, plain
from scfactor._engine.products import transposed_times
from scfactor._engine.simd import TILE_COLUMNS, TILE_ROWS, WIDTH, aligned_zeros, turn_tile
from scfactor._engine.source import present_groups
from scfactor._models.design import group_sums
from scfactor._models.nmf.descent import Objective, State
from scfactor._models.nmf.problem import Genes, Problem, holds_sparsity, rescaling

# Every scaling is shrunk to 1 as if by so many more counts that need none.
_PRIOR_COUNTS = 5.0
# See `ScalingPrior`.
_FREE_FOLD, _MARKER_WEIGHT = 2.0, 0.05
_SWEEPS = 2
EXACT = (1000, 1e-7)
"""The most sweeps, and the tolerance, of usages that are solved to the end."""
# Of a gene's mean loading: the least of a start, how far a streamed step sees, and where the penalty levels off.
SMALL_LOADING = 0.1
# Added to every mean, so that a count which no program explains has a finite loss.
_LEAST_MEAN = 1e-12
# One step may take at most this share off the mean of any count.
_LARGEST_FALL = 0.75
_FIRST_PENALTY, _LARGEST_PENALTY, _LARGEST_RISE = 0.05, 100.0, 0.25


class Moments(NamedTuple):
    """What a pass finds at `genes` and the usages H, with μ = H Wᵀ."""

    genes: Genes
    divergence: float
    batch_totals: np.ndarray
    """Batches × programs: the sums of H."""
    pulls: np.ndarray
    """Programs × genes: Hᵀ (X / μ)."""
    bends: np.ndarray | None
    """Hᵀ (X · H1 / μ²), for the step of a fit that streams."""
    usages: np.ndarray


@dataclass(frozen=True)
class ScalingPrior:
    """Keeps the meaning of a program the same in every batch.

    Free scalings let a batch silence the markers of a program, and use the rest as a program of its own. Markers differ
    between the cells of one batch, and batch effects do not. So beyond `_FREE_FOLD` either way, a scaling is pulled
    back by pseudo-counts in proportion to its gene's dispersion, and to the counts of the cells that would gain.
    """

    dispersions: np.ndarray
    """See `gene_dispersions`."""
    against_lowering: np.ndarray
    """The counts of each batch, as a column. Silencing a marker frees its program in that batch."""
    against_raising: np.ndarray | float
    """In a fit, the counts of all batches. A marker that hides in one batch's scaling frees its program in the rest."""

    def best(self, observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """The scalings, from each batch's counts and from what its usages predict without them."""
        observed, expected = observed + _PRIOR_COUNTS, expected + _PRIOR_COUNTS
        nearest, counts = self._pull(observed / expected)
        return (observed + counts) / (expected + counts / nearest)

    def value(self, scalings: np.ndarray) -> float:
        nearest, counts = self._pull(scalings)
        excess = scalings / nearest
        return float(np.sum(_PRIOR_COUNTS * (scalings - 1 - np.log(scalings)) + counts * (excess - 1 - np.log(excess))))

    def _pull(self, scalings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest scalings that are free, and the pseudo-counts that pull towards them."""
        counts = np.where(scalings < 1, self.against_lowering, self.against_raising) * self.dispersions
        return np.clip(scalings, 1 / _FREE_FOLD, _FREE_FOLD), _MARKER_WEIGHT * counts


@dataclass(frozen=True)
class PoissonObjective(Objective):
    """The Kullback–Leibler divergence + n · penalty · Σ a log(1 + W / a) + the prior of the scalings.

    With the usages' sums fixed, Σ W is the sum of the means, so a plain L1 penalty would shrink all of W by one
    factor and make no zeros. This one is L1 for loadings below a gene's small size a, and levels off above it.
    """

    dispersions: np.ndarray
    n_turns: int = 0
    """How often `retuned` has changed direction, so that it is even while the penalty rises."""

    @property
    def scale(self) -> float:
        return float(self.problem.batch_sums.sum())

    @cached_property
    def prior(self) -> ScalingPrior:
        return ScalingPrior(self.dispersions, self.problem.batch_sums.sum(axis=1, keepdims=True), self.scale)

    def value(self, genes: Genes, moments: Moments) -> float:
        """Exact where the moments were found. Elsewhere it is that of a parabola whose minimum is at `genes`."""
        programs, scalings = moments.genes
        value = moments.divergence + (self.prior.value(scalings) if self.problem.n_batches > 1 else 0.0)
        if self.penalty:
            knees = self._knees(len(programs))
            value += self.penalty * self.problem.n_cells * np.sum(knees * np.log1p(programs / knees))
        if genes is not moments.genes:
            value += 0.5 * np.vdot(self._costs(moments.genes, moments) - moments.pulls, genes.programs - programs)
        return float(value)

    def improved(self, genes: Genes, moments: Moments) -> Genes:
        step = self._streamed if self.problem.by_gene is None else self._swept
        programs = step(genes.programs, self._costs(genes, moments), moments)
        if self.problem.n_batches == 1:
            return Genes(programs, genes.baselines)
        return Genes(programs, self.prior.best(self.problem.batch_sums, moments.batch_totals @ programs))

    def kkt_residual(self, genes: Genes, moments: Moments) -> float:
        """The longest step of a scaled gradient method, over the largest loading."""
        programs, costs = genes.programs, self._costs(genes, moments)
        steps = (programs + self._reach(len(programs))) * (moments.pulls / np.where(costs > 0, costs, 1) - 1)
        return float(np.abs(np.maximum(steps, -programs)).max() / (programs.max() or 1.0))

    def retuned(self, genes: Genes, moments: Moments) -> PoissonObjective:
        """With a penalty a little nearer to that of the wanted share of zeros; itself if that share holds.

        The zeros lag behind the penalty, so steps of one size would swing for ever. They shrink with every turn.
        """
        if self.sparsity is None or holds_sparsity(genes.programs, self.sparsity, self.penalty):
            return self
        zeros = float(np.mean(genes.programs == 0))
        if zeros < self.sparsity and self.penalty >= _LARGEST_PENALTY:
            return self
        gap = np.diff(logit(np.clip([zeros, self.sparsity], 1e-4, 1 - 1e-4)))[0]
        n_turns = self.n_turns + int((gap < 0) != self.n_turns % 2)
        rise = np.clip(2 * gap, -_LARGEST_RISE, _LARGEST_RISE) / (1 + n_turns)
        penalty = (self.penalty + _FIRST_PENALTY) * np.exp(rise) - _FIRST_PENALTY
        return replace(self, penalty=float(np.clip(penalty, 0, _LARGEST_PENALTY)), n_turns=n_turns)

    def prices(self, programs: np.ndarray) -> np.ndarray:
        """What the penalty gains from a unit of usage, once that is moved into the program's scale."""
        return self.penalty * np.sum(programs / (1 + programs / self._knees(len(programs))), axis=1)

    def relative_error(self, genes: Genes, moments: Moments) -> float:
        """Over the divergence of one program for all cells."""
        return max(moments.divergence, 0.0) / self._null_divergence

    def strengths(self, genes: Genes, moments: Moments) -> np.ndarray:
        """Each program's share of the counts."""
        return np.sum(moments.batch_totals.T @ genes.baselines * genes.programs, axis=1) / self.scale

    @cached_property
    def _null_divergence(self) -> float:
        by_gene = self.problem.batch_sums.sum(axis=0)
        within = self.problem.source.map_reduce(_entropy_of_block)["entropy"]
        return max(float(within - xlogy(by_gene, by_gene / self.scale).sum()), 1e-12 * self.scale)

    @cached_property
    def _gene_means(self) -> np.ndarray:
        return self.problem.batch_sums.sum(axis=0) / self.problem.n_cells

    @cached_property
    def _capped_means(self) -> np.ndarray:
        seen = self._gene_means[self._gene_means > 0]
        return np.clip(self._gene_means, seen.min(), np.median(seen))

    def _knees(self, n_programs: int) -> np.ndarray:
        """a. It is no larger for abundant genes than for the median one, so that they are the last to get zeros."""
        return SMALL_LOADING * self._capped_means / n_programs

    def _reach(self, n_programs: int) -> np.ndarray:
        return SMALL_LOADING * self._gene_means / n_programs

    def _costs(self, genes: Genes, moments: Moments) -> np.ndarray:
        """The slope of the summed means and the penalty. The penalty is concave, so its tangent bounds it."""
        slopes = self.penalty * self.problem.n_cells / (1 + genes.programs / self._knees(len(genes.programs)))
        return moments.batch_totals.T @ genes.baselines + slopes

    def _swept(self, programs: np.ndarray, costs: np.ndarray, moments: Moments) -> np.ndarray:
        assert self.problem.by_gene is not None
        usages, rows = plain(moments.usages, self.problem.precision), {"programs": programs.T, "costs": costs.T}
        return self.problem.by_gene.map_reduce(_fit_genes, usages, rows)["programs"].T.copy()

    def _streamed(self, programs: np.ndarray, costs: np.ndarray, moments: Moments) -> np.ndarray:
        """The step of all programs at once, under a diagonal bound on the Hessian. With no reach it is that of EM."""
        assert moments.bends is not None
        reach, pulls = self._reach(len(programs)), moments.pulls
        damping = np.divide(pulls, pulls + reach * moments.bends, out=np.ones(pulls.shape), where=pulls > 0)
        return np.maximum(programs + (programs + reach) * damping * (pulls / np.where(costs > 0, costs, 1) - 1), 0)


class PoissonStep:
    """The usages, by a few sweeps in every cell or, if `exact`, to the end. It takes one pass."""

    def __init__(self, *, exact: bool = False) -> None:
        self._effort = EXACT if exact else (_SWEEPS, 0.0)
        self._earlier: np.ndarray | None = None

    def __call__(self, objective: PoissonObjective, genes: Genes, state: State, momentum: float) -> State:
        usages = state.usages
        if momentum > 0 and self._earlier is not None:
            usages = np.maximum(usages + momentum * (usages - self._earlier), 0)
        self._earlier = state.usages
        return self.swept(objective, genes, usages)

    def swept(self, objective: PoissonObjective, genes: Genes, usages: np.ndarray | None) -> State:
        problem, programs, prices = objective.problem, genes.programs, objective.prices(genes.programs)
        scalings = np.maximum(genes.baselines, 1e-8)
        factors = plain(programs.T, problem.precision)
        task = _Task(factors, scalings @ programs.T + prices, *self._effort, problem.by_gene is None)
        rows = {"batch": problem.batch} | ({} if usages is None else {"usages": usages})
        found = problem.source.map_reduce(_fit_block, task, rows)
        divergence = found["log_ratios"] - np.vdot(problem.batch_sums, np.log(scalings) + 1)
        divergence += np.vdot(found["batch_totals"] @ programs, scalings)
        means, factors = rescaling(found["batch_totals"], problem.n_cells)
        usages, genes = found["usages"], Genes(programs * means[:, None], scalings)
        usages *= factors
        pulls, bends = ((found[name] * factors).T if name in found else None for name in ("pulls", "bends"))
        assert pulls is not None
        moments = Moments(genes, float(divergence), found["batch_totals"] * factors, pulls, bends, usages)
        return State(genes, usages, moments, prices * means)

    def revived(self, state: State) -> State:
        return state

    def restored(self, state: State) -> State:
        return state


def gene_dispersions(problem: Problem) -> np.ndarray:
    """One pass: the variance over the mean of each gene's part of a cell, within batches and beyond Poisson noise.

    For a count x among n, x (x − 1) / n estimates n times the square of that part.
    """
    sums = problem.batch_sums
    of_batches = np.sum(sums * (sums - 1) / np.maximum(sums.sum(axis=1, keepdims=True), 1), axis=0)
    of_cells = problem.source.map_reduce(_squared_parts_of_block)["squares"]
    return np.maximum(of_cells - of_batches, 0) / np.maximum(sums.sum(axis=0), 1)


def solve_cells(block: Block, factors: np.ndarray, costs: np.ndarray, max_sweeps: int, tol: float) -> tuple[Any, ...]:
    """`descend_rows`, from even usages."""
    even = _cell_totals(block)[:, None] / np.maximum(costs.sum(axis=1, keepdims=True), 1e-300) * (costs > 0)
    return descend_rows(block, factors, costs, even, max_sweeps, tol)


class _Task(NamedTuple):
    factors: np.ndarray
    costs: np.ndarray
    """Batches × programs."""
    max_sweeps: int
    tol: float
    streams: bool


def _fit_genes(genes: Block, rows: Rows, usages: np.ndarray) -> Partial:
    return Partial(rows={"programs": descend_rows(genes, usages, rows["costs"], rows["programs"], _SWEEPS)[0]})


def _fit_block(block: Block, rows: Rows, task: _Task) -> Partial:
    costs, effort = task.costs[rows["batch"]], (task.max_sweeps, task.tol)
    if "usages" in rows:
        usages, means, _ = descend_rows(block, task.factors, costs, rows["usages"], *effort)
    else:
        usages, means, _ = solve_cells(block, task.factors, costs, *effort)
    ratios, (present, local) = block.data / means, present_groups(rows["batch"])
    sums = {
        "log_ratios": float(np.log(ratios) @ block.data),
        "batch_totals": GroupSums(present, group_sums(usages, local, len(present)), len(task.costs)),
        "pulls": transposed_times(replace(block, data=plain(ratios, np.float32)), usages, means.dtype.type),
    }
    if task.streams:
        steepness = replace(block, data=(ratios / means).astype(np.float32))
        sums["bends"] = transposed_times(steepness, usages * usages.sum(axis=1, keepdims=True))
    return Partial(sums, {"usages": usages})


def _cell_totals(block: Block) -> np.ndarray:
    return np.asarray(block.to_matrix().sum(axis=1, dtype=float)).ravel()


def _squared_parts_of_block(block: Block, _rows: Rows, _shared: None) -> Partial:
    values, totals = block.data.astype(float), np.repeat(np.maximum(_cell_totals(block), 1), np.diff(block.indptr))
    return Partial({"squares": np.bincount(block.indices, values * (values - 1) / totals, block.n_cols).astype(float)})


def _entropy_of_block(block: Block, _rows: Rows, _shared: None) -> Partial:
    values, totals = block.data.astype(float), _cell_totals(block)
    return Partial({"entropy": xlogy(values, values).sum() - xlogy(totals, totals).sum()})


def descend_rows(
    block: Block, factors: np.ndarray, costs: np.ndarray, rows: np.ndarray, max_sweeps: int, tol: float = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lower cᵀu − Σ x log(F u) over u ≥ 0, for each row x of the block, with its row c of `costs` and u of `rows`.

    It returns the new rows, the mean of each stored value, and each row's sweeps (`max_sweeps + 1` if they ran out).
    The means have the precision of F.
    """
    rows, n_sweeps = np.array(rows, float, order="C"), np.zeros(block.n_rows, int)
    factors = np.pad(plain(factors), [(0, 0), (0, -factors.shape[1] % TILE_COLUMNS)])
    whole = 8 * WIDTH // factors.itemsize
    longest = -(-np.diff(block.indptr).max(initial=0) // whole) * whole
    scratch = aligned_zeros((factors.shape[1] + 2, longest + WIDTH), factors.dtype.type)
    means, columns = np.empty(len(block.data), factors.dtype), np.zeros(longest, np.int32)
    _descend(*block.csr, factors, plain(costs, float), rows, means, n_sweeps, max_sweeps, tol, whole, scratch, columns)
    return rows, means, n_sweeps


@loop_kernel
def _descend(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, factors: np.ndarray, costs: np.ndarray,
    rows: np.ndarray, means: np.ndarray, n_sweeps: np.ndarray, max_sweeps: int, tol: float,
    whole: int, panel: np.ndarray, columns: np.ndarray,
) -> None:  # fmt: skip
    """With r = Σ x f / μ, a coordinate is optimal where r = c. Newton's method on 1 / r is exact for a single count,
    and never overshoots upwards, so it leaves zero in one step.

    A row is padded to a multiple of `whole` with entries that count for nothing. The last two arrays are scratch.
    """
    real, k, x, mu = means.dtype.type, rows.shape[1], panel[-2], panel[-1]
    for i in range(len(rows)):
        values, own, u = data[indptr[i] : indptr[i + 1]], indices[indptr[i] : indptr[i + 1]], rows[i]
        n, total = -(-len(values) // whole) * whole, real(0)
        for p in range(n):
            x[p], mu[p], columns[p] = 0, _LEAST_MEAN, own[0]
        for p in range(len(values)):
            x[p], columns[p] = values[p], own[p]
            total += values[p]
        for p in range(0, n, TILE_ROWS):
            for a in range(0, k, TILE_COLUMNS):
                turn_tile(factors, columns, a, panel, p)
        for a in range(k):
            weight = real(u[a])
            for p in range(n if weight else 0):
                mu[p] += weight * panel[a, p]
        n_sweeps[i] = max_sweeps + 1
        for sweep in range(max_sweeps):
            moved = 0.0
            for a in range(k):
                if sweep and not tol and not u[a]:  # a rough step looks at the zeros only once
                    continue
                pull, bend, cost = real(0), real(0), costs[i, a]
                for p in range(n):
                    ratio = panel[a, p] / mu[p]
                    pull += x[p] * ratio
                    bend += x[p] * ratio * ratio
                if not u[a] and pull <= cost:
                    continue
                step = max(pull * (pull - cost) / (bend * cost), -u[a]) if bend > 0 and cost > 0 else -u[a]
                while step < -_LARGEST_FALL * u[a]:
                    n_steep, fall = real(0), real(-step / _LARGEST_FALL)
                    for p in range(n):
                        n_steep += real(fall * panel[a, p] > mu[p])
                    if n_steep == 0:
                        break
                    step *= 0.5
                for p in range(n):
                    mu[p] += real(step) * panel[a, p]
                u[a] += step
                moved = max(moved, abs(step) * cost)
            if moved <= tol * total:
                n_sweeps[i] = sweep + 1
                break
        found = means[indptr[i] : indptr[i + 1]]
        for p in range(len(found)):
            found[p] = mu[p]
