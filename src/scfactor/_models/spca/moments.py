"""From a block source to a covariance, with batches and covariates regressed out but never subtracted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from scfactor._engine import Block, BlockSource, Partial, Rows
from scfactor._engine.products import as_panels, times, transposed_times
from scfactor._engine.resources import usable_memory
from scfactor._engine.summary import Summary
from scfactor._messages import warn
from scfactor._models.design import Design, group_means
from scfactor._models.spca.covariance import Covariance, Product, matrix_product
from scfactor._models.spca.gram import packed_gram, unpack_gram
from scfactor._models.spca.passes import SomeCells, summarize_with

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
            n_terms += int(np.count_nonzero(design.batch_sizes))
        raw = _streamed_product(source) if self.gram is None else matrix_product(self.gram, source.runtime)
        squares = self.summary.gene_squares
        covariance = Covariance(
            lambda rows: (raw(rows) - (rows @ along.T) @ along) / n_cells,
            (squares - np.sum(along**2, axis=0)) / n_cells,
            np.sqrt(squares / n_cells),
            n_cells,
            n_cells - n_terms,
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
    if source.n_cols > min(MOST_GRAM_GENES, source.n_rows):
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


def _streamed_product(source: BlockSource) -> Product:
    return lambda rows: source.map_reduce(_product_block, (as_panels(rows.T), len(rows)))["product"].T


def _product_block(block: Block, _rows: Rows, by_gene: tuple[np.ndarray, int]) -> Partial:
    return Partial({"product": transposed_times(block, times(block, *by_gene))})


def _moments_block(block: Block, rows: Rows, with_gram: bool) -> Partial:
    sums = {"covariate_products": transposed_times(block, rows["covariates"])}
    return Partial(sums | ({"gram": packed_gram(block)} if with_gram else {}))
