"""The first pass of every fit: what the matrix holds, by gene, by cell and by batch."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from scfactor._engine.block import Block, as_block
from scfactor._engine.jit import exact_kernel, plain
from scfactor._engine.source import BlockSource, GroupSums, Largest, Partial, Rows, present_groups

# Up to so many sums cost a block next to nothing.
_FEW_SUMS = 2**17


@dataclass(frozen=True)
class Summary:
    """Sums and extremes leave out NaN and infinity. Entries that are not stored count as zeros."""

    n_cells: int
    batch_sums: np.ndarray
    """Batches × genes."""
    gene_squares: np.ndarray
    gene_nonzero: np.ndarray
    gene_missing: np.ndarray
    gene_min: np.ndarray
    gene_max: np.ndarray
    cell_sums: np.ndarray
    cell_nonzero: np.ndarray
    cell_missing: np.ndarray
    cell_batch: np.ndarray
    n_infinite: int
    n_negative: int
    n_fractional: int

    def for_genes(self, keep: np.ndarray) -> Summary:
        """Without some genes. The cells' figures stay, so this is exact only if those genes are all zeros."""
        kept = {name: values[keep] for name, values in vars(self).items() if name.startswith("gene_")}
        return replace(self, batch_sums=self.batch_sums[:, keep], **kept)

    @property
    def gene_sums(self) -> np.ndarray:
        return self.batch_sums.sum(axis=0)

    @property
    def n_missing(self) -> int:
        return int(self.gene_missing.sum())

    @property
    def n_nonzero(self) -> int:
        return int(self.gene_nonzero.sum())

    @property
    def constant_genes(self) -> np.ndarray:
        """Genes that take one value, or none."""
        return ~(self.gene_max > self.gene_min)

    @property
    def empty_cells(self) -> np.ndarray:
        return self.cell_nonzero == 0

    @property
    def unseen_cells(self) -> np.ndarray:
        """Cells whose every entry is missing."""
        return self.cell_missing == len(self.gene_missing)


def summarize(
    source: BlockSource, batch: np.ndarray | None = None, n_batches: int = 1, weight: np.ndarray | None = None
) -> Summary:
    """One pass. `batch` holds each cell's code, below `n_batches`.

    Given the cells' `weight`, an entry is missing where that, or the source's layer "weights", is 0.
    """
    source.runtime.progress.plan("reading", cells=source.n_rows)
    codes = np.zeros(source.n_rows, np.int32) if batch is None else batch
    found = source.map_reduce(
        _summarize_block, n_batches, {"batch": codes} | ({} if weight is None else {"weight": weight})
    )
    squares, nonzero, missing = found["genes"].T.copy()
    low, high = (found["extremes"].values * [-1, 1]).T
    has_zero = nonzero + missing < source.n_rows
    low, high = np.where(has_zero, np.minimum(low, 0), low), np.where(has_zero, np.maximum(high, 0), high)
    genes = (found["batch_sums"], squares, nonzero, missing, low, high)
    n_infinite, n_negative, n_fractional = map(int, found["faults"])
    cells = (found["cell_sums"], found["cell_nonzero"], found["cell_missing"], codes)
    return Summary(source.n_rows, *genes, *cells, n_infinite, n_negative, n_fractional)


def _summarize_block(block: Block, rows: Rows, n_batches: int) -> Partial:
    if "weight" in rows:
        block = _hide_weightless(block, rows["weight"])
    present, local = present_groups(rows["batch"])
    if is_scattered := len(present) * block.n_cols > max(len(block.data), _FEW_SUMS):
        present, local = present[:1], np.zeros_like(local)
    sums, genes = np.zeros((len(present), block.n_cols)), np.zeros((block.n_cols, 3))
    extremes = np.tile(np.array([np.inf, -np.inf], np.float32), (block.n_cols, 1))
    cell_sums, cell_nonzero = np.zeros(block.n_rows), np.zeros(block.n_rows, np.int32)
    faults = _accumulate(*block.csr, local, sums, genes, extremes, cell_sums, cell_nonzero)
    gaps = np.flatnonzero(np.isnan(block.data)) if genes[:, 2].any() else np.empty(0, np.int64)
    cell_missing = np.diff(np.searchsorted(gaps, block.indptr)).astype(np.int32)
    groups = plain(rows["batch"], np.int32) if is_scattered else present
    totals = {
        "batch_sums": GroupSums(groups, block if is_scattered else sums, n_batches),
        "genes": genes,
        "faults": np.array(faults),
    }
    return Partial(
        totals | {"extremes": Largest(extremes * np.array([-1, 1], np.float32))},
        {"cell_sums": cell_sums, "cell_nonzero": cell_nonzero, "cell_missing": cell_missing},
    )


def _hide_weightless(block: Block, weight: np.ndarray) -> Block:
    shown = weight[:, None] > 0
    if "weights" in block.layers:
        shown = shown & (block.layers["weights"].to_matrix().toarray() > 0)
    return block if shown.all() else as_block(np.where(shown, block.to_matrix().toarray(), np.nan))


@exact_kernel
def _accumulate(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    batch: np.ndarray,
    sums: np.ndarray,
    genes: np.ndarray,
    extremes: np.ndarray,
    cell_sums: np.ndarray,
    cell_nonzero: np.ndarray,
) -> tuple[int, int, int]:
    infinite = negative = fractional = 0
    for i in range(len(batch)):
        own, total, count = sums[batch[i]], 0.0, 0
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j, value = np.uint32(indices[p]), data[p]
            if not abs(value) < np.inf:
                genes[j, 2] += value != value
                infinite += value == value
                continue
            negative += value < 0
            fractional += value != np.floor(value)
            own[j] += value
            genes[j, 0] += np.float64(value) * value
            genes[j, 1] += 1
            extremes[j, 0] = value if value < extremes[j, 0] else extremes[j, 0]
            extremes[j, 1] = value if value > extremes[j, 1] else extremes[j, 1]
            total += value
            count += 1
        cell_sums[i], cell_nonzero[i] = total, count
    return infinite, negative, fractional
