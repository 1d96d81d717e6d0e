"""The data of a fit, X ≈ H Wᵀ + baselines[batch], and the two products through which it is seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from scfactor._engine import Block, BlockSource, GroupSums, LocalSource, Partial, Rows, Sums
from scfactor._engine.block import as_block
from scfactor._engine.hashing import uniform
from scfactor._engine.products import as_panels, times, transposed_times
from scfactor._engine.source import WholeSource, present_groups
from scfactor._engine.summary import Summary, summarize
from scfactor._models.design import group_sums

SAMPLE_CELLS = 16_384
"""The most cells that are held in memory to estimate what has one value per gene."""
_LEADING_GENES = 2000
_SPARSITY_SLACK = 0.005
BASELINE_RIDGE = 1.0
"""A baseline is shrunk as if by so many more cells that need none: it is unique, and a lone cell keeps its usages."""


class Genes(NamedTuple):
    """The unknowns that have one value per gene."""

    programs: np.ndarray
    """Programs × genes: Wᵀ."""
    baselines: np.ndarray
    """Batches × genes; zero where there is one batch."""


class Moments(NamedTuple):
    """All that the objective and the step for the genes need of the usages H."""

    gram: np.ndarray
    """HᵀH."""
    cross: np.ndarray
    """HᵀX."""
    batch_totals: np.ndarray
    """Batches × programs: the sums of H."""

    def scaled(self, factors: np.ndarray) -> Moments:
        return Moments(
            self.gram * factors * factors[:, None], self.cross * factors[:, None], self.batch_totals * factors
        )


def gene_scales(summary: Summary) -> np.ndarray:
    """Sample standard deviations, and 1 for a constant gene."""
    n = summary.n_cells
    variances = (summary.gene_squares - summary.gene_sums**2 / n) / max(n - 1, 1)
    return np.sqrt(np.where(summary.constant_genes | (variances <= 0), 1.0, variances))


def stratified_sample(cells: np.ndarray, batch: np.ndarray, size: int, seed: int) -> np.ndarray:
    """`size` of `cells` at random, ascending, with every batch in proportion."""
    if size >= len(cells):
        return cells
    shuffled = cells[np.argsort(batch[cells] + uniform(cells, seed), kind="stable")]
    return np.sort(shuffled[(2 * np.arange(size) + 1) * len(cells) // (2 * size)])


@dataclass(frozen=True)
class Problem:
    """X is the source with each gene divided by its scale. Empty cells take no part, and usages average 1."""

    source: BlockSource
    batch: np.ndarray
    scales: np.ndarray
    filled: np.ndarray
    """Marks the cells that are not empty."""
    batch_sums: np.ndarray
    total_squares: float
    n_nonzero: int
    by_gene: BlockSource | None = None
    """The transpose of a source that is in memory."""
    precision: type = np.float64
    """Of the Poisson steps."""

    @classmethod
    def of(cls, source: BlockSource, summary: Summary, batch: np.ndarray, scales: np.ndarray) -> Problem:
        squares = float(np.sum(summary.gene_squares / scales**2))
        return cls(source, batch, scales, ~summary.empty_cells, summary.batch_sums / scales, squares, summary.n_nonzero)

    @property
    def n_batches(self) -> int:
        return len(self.batch_sums)

    @cached_property
    def batch_sizes(self) -> np.ndarray:
        return np.bincount(self.batch[self.filled], minlength=self.n_batches)

    @cached_property
    def n_cells(self) -> int:
        return int(self.filled.sum())

    def sample(self, size: int, seed: int, among: np.ndarray | None = None) -> tuple[Problem, np.ndarray]:
        """One pass: the same problem on at most `size` cells that are held in memory, and their positions."""
        cells = stratified_sample(np.flatnonzero(self.filled if among is None else among), self.batch, size, seed)
        self.source.runtime.progress.plan("sampling", cells=self.source.n_rows)
        source = LocalSource.of(self.source.gather(cells), self.source.runtime)
        batch = self.batch[cells]
        return Problem.of(source, summarize(source, batch, self.n_batches), batch, self.scales), cells

    def leading_genes(self) -> np.ndarray | None:
        """Of a sample: the genes of most variance, if they are at most a third of all and hold half of it."""
        if self.source.n_cols < 3 * _LEADING_GENES:
            return None
        summary = summarize(self.source)
        variances = (summary.gene_squares - summary.gene_sums**2 / summary.n_cells) / self.scales**2
        leading = np.sort(np.argsort(-variances, kind="stable")[:_LEADING_GENES])
        return leading if variances[leading].sum() >= variances.sum() / 2 else None

    def of_genes(self, genes: np.ndarray) -> Problem:
        """Of a sample: the same on some of the genes."""
        source = LocalSource.of(self.source.gather(np.arange(self.source.n_rows)).columns(genes), self.source.runtime)
        narrow = Problem.of(source, summarize(source, self.batch, self.n_batches), self.batch, self.scales[genes])
        return replace(narrow, filled=self.filled)

    def for_all_threads(self) -> Problem:
        """Of a sample, for one fit."""
        block = self.source.gather(np.arange(self.source.n_rows))
        by_cell, by_gene = (
            LocalSource.of(own, self.source.runtime).with_row_cost(self.n_nonzero // own.n_rows)
            for own in (block, as_block(block.to_matrix().T))
        )
        return replace(self, source=by_cell, by_gene=by_gene)

    def for_one_thread(self) -> Problem:
        """Of a sample, for rough fits that run side by side."""
        block = self.source.gather(np.arange(self.source.n_rows))
        by_gene = WholeSource(as_block(block.to_matrix().T))
        return replace(self, source=WholeSource(block), by_gene=by_gene, precision=np.float32)

    def panels(self, programs: np.ndarray) -> np.ndarray:
        """W in the form that multiplies the unscaled blocks."""
        return as_panels((programs / self.scales).T)

    def targets(self, genes: Genes, order: Literal["C", "F"] = "C", dtype: type = np.float64) -> np.ndarray:
        """One pass: programs × cells, the products of the programs with the cells less their baselines."""
        result = np.empty((len(genes.programs), self.source.n_rows), order=order)
        # The product has the square of the data's units, which float32 might not hold.
        unit = 1.0 if dtype is np.float64 else np.sqrt(self.total_squares / self.n_nonzero)
        panels = as_panels((genes.programs * (1 / unit / self.scales)).T, dtype)
        shared = (panels, genes.baselines @ genes.programs.T / unit)
        self.source.map_reduce(_targets_of_block, shared, {"batch": self.batch}, {"targets": result.T})
        result *= unit
        return result

    def moments(self, usages: np.ndarray, near: tuple[np.ndarray, Moments] | None = None) -> Moments:
        """In memory, for usages that are cells × programs.

        From `near` usages and their moments, only the change is multiplied. That needs no more than float32, since its
        rounding error shrinks with the steps of a descent.
        """
        assert self.by_gene is not None
        cross = np.empty((usages.shape[1], self.source.n_cols))
        panels = as_panels(usages) if near is None else as_panels(usages - near[0], np.float32)
        rows = {"scales": self.scales} | ({} if near is None else {"known": near[1].cross.T})
        self.by_gene.map_reduce(_cross_of_genes, (panels, len(cross)), rows, {"cross": cross.T})
        return Moments(usages.T @ usages, cross, group_sums(usages, self.batch, self.n_batches))

    def moments_from(self, sums: Sums) -> Moments:
        """From the total of `moment_sums`."""
        return Moments(sums["gram"], np.divide(sums["cross"].T, self.scales, order="C"), sums["batch_totals"])

    def error(self, genes: Genes, moments: Moments) -> float:
        """The squared error, without forming the residual."""
        programs, baselines = genes
        error = self.total_squares + np.vdot(moments.gram, programs @ programs.T) - 2 * np.vdot(programs, moments.cross)
        if self.n_batches > 1:
            unexplained = self.batch_sums - moments.batch_totals @ programs
            error += np.vdot(baselines, self.batch_sizes[:, None] * baselines - 2 * unexplained)
        return max(float(error), 0.0)


def best_baselines(unexplained: np.ndarray, batch_sizes: np.ndarray) -> np.ndarray:
    """From each batch's sum of what the programs leave."""
    return np.maximum(unexplained, 0) / (batch_sizes[:, None] + BASELINE_RIDGE)


def sparsity_slack(programs: np.ndarray) -> float:
    """How far the share of zeros may be from the one asked for."""
    return max(_SPARSITY_SLACK, 1 / programs.size)


def holds_sparsity(programs: np.ndarray, sparsity: float, penalty: float) -> bool:
    """Whether the share of zeros is the one asked for, or is higher even without a penalty."""
    excess = float(np.mean(programs == 0)) - sparsity
    return abs(excess) <= sparsity_slack(programs) or (excess > 0 and penalty == 0)


def rescaling(batch_totals: np.ndarray, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors for the programs and for their usages after which the usages average 1."""
    means = batch_totals.sum(axis=0) / n_cells
    return means, np.divide(1.0, means, out=np.zeros(len(means)), where=means > 0)


def block_targets(block: Block, batch: np.ndarray, panels: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each cell's products with the programs, less its batch's row of `offsets`."""
    products = times(block, panels, offsets.shape[1])
    return products - offsets[batch] if offsets.any() else products


def moment_sums(block: Block, batch: np.ndarray, n_batches: int, usages: np.ndarray) -> Sums:
    present, local = present_groups(batch)
    totals = GroupSums(present, group_sums(usages, local, len(present)), n_batches)
    return {"gram": usages.T @ usages, "cross": transposed_times(block, usages), "batch_totals": totals}


def _targets_of_block(block: Block, rows: Rows, shared: tuple[np.ndarray, np.ndarray]) -> Partial:
    return Partial(rows={"targets": block_targets(block, rows["batch"], *shared)})


def _cross_of_genes(genes: Block, rows: Rows, usages: tuple[np.ndarray, int]) -> Partial:
    cross = np.divide(times(genes, *usages).T, rows["scales"], order="C")
    if "known" in rows:
        cross += rows["known"].T
    return Partial(rows={"cross": cross.T})
