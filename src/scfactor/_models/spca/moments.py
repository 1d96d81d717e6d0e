"""From a block source to a covariance, with batches and covariates regressed out but never subtracted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from scfactor._engine import Block, BlockSource, Partial, Rows, Sums
from scfactor._engine.resources import usable_memory
from scfactor._engine.source import BlockFunction, Piece
from scfactor._engine.summary import Summary, summarize
from scfactor._models.design import Design, group_means
from scfactor._models.spca import products
from scfactor._models.spca.covariance import Covariance, matrix_product

MOST_GRAM_GENES = 5000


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
            n_terms += np.count_nonzero(design.batch_sizes)
        raw = _streamed_product(source) if self.gram is None else matrix_product(self.gram, source.runtime)
        squares = self.summary.gene_squares
        covariance = Covariance(
            lambda rows: (raw(rows) - (rows @ along.T) @ along) / n_cells,
            (squares - np.sum(along**2, axis=0)) / n_cells,
            np.sqrt(squares / n_cells),
            n_cells,
            n_cells - int(n_terms),
            source.runtime,
        )
        return covariance, Regression(means, effects)

    def of_cells(self, cells: np.ndarray) -> Moments:
        """One more pass, for the marked cells alone."""
        design = Design(self.design.batch[cells], self.design.n_batches, self.design.covariates[cells])
        return read_moments(_SomeCells(self.source, cells), design, self.centred, self.gram is not None)


def gram_pays(source: BlockSource) -> bool:
    """Whether to hold XᵀX. Each block in flight holds half of one too."""
    needed = 4.0 * source.n_cols**2 * (2 * source.runtime.n_jobs + 6)
    return source.n_cols <= min(MOST_GRAM_GENES, source.n_rows) and needed < 0.5 * usable_memory()


def read_moments(source: BlockSource, design: Design, centred: bool, with_gram: bool) -> Moments:
    """One pass."""
    rider = _WithMoments(source, _within_batches(design, centred), with_gram)
    with np.errstate(invalid="ignore"):  # the summary reports NaN and infinity
        summary = summarize(rider, design.batch, design.n_batches)
    gram = products.unpack_gram(rider.found["gram"], source.n_cols) if with_gram else None
    return Moments(source, design, centred, summary, rider.found["covariate_products"].T, gram)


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


def _streamed_product(source: BlockSource) -> Any:
    return lambda rows: source.map_reduce(_product_block, np.ascontiguousarray(rows.T))["product"].T


def _product_block(block: Block, _rows: Rows, by_gene: np.ndarray) -> Partial:
    return Partial({"product": products.transposed_times(block, products.times(block, by_gene))})


class _WithMoments(BlockSource):
    """Takes the cross products during another function's pass, which saves reading the data once."""

    def __init__(self, source: BlockSource, covariates: np.ndarray, with_gram: bool) -> None:
        super().__init__(source.n_rows, source.n_cols, source.runtime)
        self._source, self._covariates, self._with_gram = source, covariates, with_gram
        self.found: Sums = {}

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        rows = {**rows, "covariates": self._covariates}
        return self._source._pieces(_moments_block, (function, shared, self._with_gram), rows)

    def map_reduce(self, *arguments: Any, **keywords: Any) -> Sums:
        self.found = super().map_reduce(*arguments, **keywords)
        return self.found


def _moments_block(block: Block, rows: Rows, task: tuple[BlockFunction, Any, bool]) -> Partial:
    function, shared, with_gram = task
    part = function(block, rows, shared)
    sums = {"covariate_products": products.transposed_times(block, rows["covariates"])}
    if with_gram:
        with np.errstate(invalid="ignore"):
            sums["gram"] = products.packed_gram(block)
    return Partial(part.sums | sums, part.rows)


class _SomeCells(BlockSource):
    """The marked cells of a source, for passes of which only the sums are wanted."""

    def __init__(self, source: BlockSource, cells: np.ndarray) -> None:
        super().__init__(int(cells.sum()), source.n_cols, source.runtime)
        self._source, self._cells = source, cells

    def _pieces(self, function: BlockFunction, shared: Any, rows: Rows) -> Iterator[Piece]:
        # Arrays by cell are stretched to all cells, so that the source can cut them into blocks.
        position = np.maximum(np.cumsum(self._cells) - 1, 0)
        stretched = {name: values[position] for name, values in rows.items()} | {"marked": self._cells}
        return self._source._pieces(_marked_block, (function, shared), stretched)


def _marked_block(block: Block, rows: Rows, task: tuple[BlockFunction, Any]) -> Partial:
    function, shared = task
    marked = np.flatnonzero(rows["marked"])
    part = function(block.take(marked), {name: values[marked] for name, values in rows.items()}, shared)
    return Partial(part.sums, {name: values[:0] for name, values in part.rows.items()})
