"""From a block source to a covariance, with batches and covariates regressed out but never subtracted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from scfactor._engine import Block, BlockSource, Partial, Rows, Sums
from scfactor._engine.jit import kernel
from scfactor._engine.products import as_panels, times, transposed_times
from scfactor._engine.resources import usable_memory
from scfactor._engine.source import BlockFunction, Piece
from scfactor._engine.summary import Summary, summarize
from scfactor._messages import warn
from scfactor._models.design import Design, group_means
from scfactor._models.spca.covariance import BAND, Covariance, Product, matrix_product

Job = tuple[BlockFunction, Any]
_MOST_GRAM_GENES = 5000
# BLAS does about this many products in the time of one scattered product.
_DENSE_ADVANTAGE = 10


@dataclass(frozen=True)
class Regression:
    """The part of the data that the design explains, with one column a gene."""

    batch_means: np.ndarray
    """Where the covariates are zero. It has no rows if nothing is centred."""
    covariate_effects: np.ndarray


@dataclass(frozen=True)
class Moments:
    """What one pass finds. `gram` is XᵀX, where it is worth holding."""

    source: BlockSource
    design: Design
    centred: bool
    summary: Summary
    covariate_products: np.ndarray
    gram: np.ndarray | None

    def regress(self) -> tuple[Covariance, Regression]:
        """The covariance of the residuals, and the coefficients."""
        design, source, n_cells = self.design, self.source, self.source.n_rows
        sizes = np.maximum(design.batch_sizes, 1)[:, None]
        within = _within_batches(design, self.centred)
        whitening = _whitening(within)
        along = whitening @ self.covariate_products
        effects = whitening.T @ along
        means, n_terms = np.empty((0, source.n_cols)), len(along)
        if self.centred:
            covariate_means = group_means(design.covariates, design.batch, design.n_batches)
            means = self.summary.batch_sums / sizes - covariate_means @ effects
            along = np.vstack([along, self.summary.batch_sums / np.sqrt(sizes)])
            n_terms += int(np.count_nonzero(design.batch_sizes))
        raw = (
            _streamed_product(source, self.summary) if self.gram is None else matrix_product(self.gram, source.runtime)
        )
        squares = self.summary.gene_squares
        covariance = Covariance(
            lambda rows: (raw(rows) - (rows @ along.T) @ along) / n_cells,
            (squares - np.sum(along**2, axis=0)) / n_cells,
            np.sqrt(squares / n_cells),
            n_cells,
            n_cells - n_terms,
            source.runtime,
            source.runtime.progress,
            self.summary.gene_max - self.summary.gene_sums / n_cells,
        )
        return covariance, Regression(means, effects)

    def of_cells(self, cells: np.ndarray) -> Moments:
        """One more pass, for the marked cells alone."""
        design = Design(self.design.batch[cells], self.design.n_batches, self.design.covariates[cells])
        return read_moments(SomeCells(self.source, cells), design, self.centred, self.gram is not None)


def gram_pays(source: BlockSource) -> bool:
    """Whether to hold XᵀX. The shape decides, so that every machine and `n_jobs` gives the same bits."""
    if source.n_cols > min(_MOST_GRAM_GENES, source.n_rows):
        return False
    if _room_for_blocks(source) < 1:
        warn(
            f"The covariance of {source.n_cols:,} genes does not fit in memory, so the data is read in every round. "
            "That is slower, and rounds differently."
        )
        return False
    return True


def _room_for_blocks(source: BlockSource) -> float:
    """How many blocks' halves of XᵀX fit in memory, beside their sum and the whole matrix."""
    return 0.5 * usable_memory() / (4.0 * source.n_cols**2) - 4


def read_moments(source: BlockSource, design: Design, centred: bool, with_gram: bool) -> Moments:
    """One pass."""
    rows = {"covariates": _within_batches(design, centred)}
    with source.runtime.holding_at_most(_room_for_blocks(source) if with_gram else np.inf):
        summary, found = summarize_with(source, design, (_moments_block, with_gram), rows)
    gram = unpack_gram(found["gram"], source.n_cols) if with_gram else None
    return Moments(source, design, centred, summary, found["covariate_products"].T, gram)


def _within_batches(design: Design, centred: bool) -> np.ndarray:
    if not centred:
        return design.covariates
    return design.covariates - group_means(design.covariates, design.batch, design.n_batches)[design.batch]


def _whitening(columns: np.ndarray) -> np.ndarray:
    """Rows that combine `columns` into orthonormal ones. In a fold of the cells some may be redundant."""
    gram = columns.T @ columns
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = values > 1e-13
    return (vectors[:, kept] / np.sqrt(values[kept])).T / norms


def _streamed_product(source: BlockSource, summary: Summary) -> Product:
    # Each block returns a value for every gene, so few and tall blocks are quicker.
    source = source.with_row_cost(max(summary.n_nonzero // source.n_rows, source.n_cols // _DENSE_ADVANTAGE))
    return lambda rows: source.map_reduce(_product_block, (as_panels(rows.T), len(rows)))["product"].T


def _product_block(block: Block, _rows: Rows, by_gene: tuple[np.ndarray, int]) -> Partial:
    return Partial({"product": transposed_times(block, times(block, *by_gene))})


def _moments_block(block: Block, rows: Rows, with_gram: bool) -> Partial:
    sums = {"covariate_products": transposed_times(block, rows["covariates"])}
    return Partial(sums | ({"gram": packed_gram(block)} if with_gram else {}))


def _bands(n_genes: int) -> Iterator[tuple[int, int, slice]]:
    """A packed Gram matrix holds, for each band of rows, the columns from the band's first onwards."""
    at = 0
    for first in range(0, n_genes, BAND):
        last = min(first + BAND, n_genes)
        size = (last - first) * (n_genes - first)
        yield first, last, slice(at, at + size)
        at += size


def packed_gram(block: Block) -> np.ndarray:
    """The upper triangle of XᵀX, which halves what each block in flight holds."""
    n_genes, bands = block.n_cols, list(_bands(block.n_cols))
    packed = np.zeros(bands[-1][2].stop)
    if _DENSE_ADVANTAGE * np.sum(np.diff(block.indptr) ** 2.0) < block.n_rows * float(n_genes) ** 2:
        origins = [span.start - first + np.arange(last - first) * (n_genes - first) for first, last, span in bands]
        _scatter_gram(*block.csr, np.concatenate(origins), packed)
        return packed
    for top in range(0, block.n_rows, 2 * BAND):
        tile = block.rows(top, min(top + 2 * BAND, block.n_rows)).to_matrix().toarray().astype(np.float64)
        for first, last, span in bands:
            packed[span] += (tile[:, first:last].T @ tile[:, first:]).ravel()
    return packed


def unpack_gram(packed: np.ndarray, n_genes: int) -> np.ndarray:
    gram = np.empty((n_genes, n_genes))
    for first, last, span in _bands(n_genes):
        band = packed[span].reshape(last - first, -1)
        gram[first:last, first:] = band
        gram[first:, first:last] = band.T
        corner = np.triu(band[:, : last - first])
        gram[first:last, first:last] = corner + np.triu(corner, 1).T
    return gram


@kernel
def _scatter_gram(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, origins: np.ndarray, packed: np.ndarray
) -> None:
    """Entry (j, k ≥ j) goes to `packed[origins[j] + k]`. A few genes are filled at a time, to stay in cache."""
    cursors = indptr[:-1].copy()
    for first in range(0, len(origins), 32):
        for i in range(len(cursors)):
            p, end = cursors[i], indptr[i + 1]
            while p < end and indices[p] < first + 32:
                origin, value = np.uint64(origins[indices[p]]), np.float64(data[p])
                for q in range(np.uint64(p), np.uint64(end)):
                    packed[origin + np.uint32(indices[q])] += value * data[q]
                p += 1
            cursors[i] = p


def summarize_with(source: BlockSource, design: Design, job: Job, rows: Rows) -> tuple[Summary, Sums]:
    """The summary and the results of `job`, from one reading of the data. The job may meet NaN and infinity."""
    both = _WithJob(source, job, rows)
    with np.errstate(invalid="ignore"):
        return summarize(both, design.batch, design.n_batches), both.found


class _WithJob(BlockSource):
    def __init__(self, source: BlockSource, job: Job, rows: Rows) -> None:
        super().__init__(source.n_rows, source.n_cols, source.runtime)
        self._source, self._job, self._rows = source, job, rows
        self.found: Sums = {}

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        return self._source._pieces(_run_both, ((function, shared), self._job), {**rows, **self._rows})

    def map_reduce(self, *arguments: Any, **keywords: Any) -> Sums:
        self.found = super().map_reduce(*arguments, **keywords)
        return self.found


def _run_both(block: Block, rows: Rows, jobs: tuple[Job, Job]) -> Partial:
    with np.errstate(invalid="ignore"):
        first, second = (function(block, rows, shared) for function, shared in jobs)
    return Partial(first.sums | second.sums, {**first.rows, **second.rows})


class SomeCells(BlockSource):
    """The marked cells of a source, for passes of which only the sums are wanted."""

    def __init__(self, source: BlockSource, cells: np.ndarray) -> None:
        super().__init__(int(cells.sum()), source.n_cols, source.runtime)
        self._source, self._cells = source, cells

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        # Arrays by cell are stretched to all cells, so that the source can cut them into blocks.
        position = np.maximum(np.cumsum(self._cells) - 1, 0)
        stretched = {name: values[position] for name, values in rows.items()} | {"marked": self._cells}
        return self._source._pieces(_run_on_marked, (function, shared), stretched)


def _run_on_marked(block: Block, rows: Rows, job: Job) -> Partial:
    function, shared = job
    marked = np.flatnonzero(rows["marked"])
    part = function(block.take(marked), {name: values[marked] for name, values in rows.items()}, shared)
    return Partial(part.sums, {name: values[:0] for name, values in part.rows.items()})
