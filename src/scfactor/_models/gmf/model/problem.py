"""The data of a fit, and its unknowns.

All three terms of the model are one product, η = [X | U | Γ] [B | V | Z]ᵀ, plus batch effects and offsets.
In that order the genes' free columns come first and the cells' free columns last.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scfactor._engine import BlockSource, LocalSource, Rows
from scfactor._models.gmf.model.likelihood import AnyLikelihood, Likelihood

# Keeps a coefficient finite where its gene, or its cell, has no counts. Far below any real curvature.
_LEAST_RIDGE = 1e-3
# A standard normal prior: without it, genes that one batch lacks by chance would have the largest effects.
_BATCH_PRIOR = 1.0


class Layout(NamedTuple):
    n_cell_terms: int
    """Columns of X. With `gene_intercept` the first is ones."""
    rank: int
    n_gene_terms: int
    """Columns of Z."""
    gene_intercept: bool
    cell_intercept: int
    """How many of the first columns of Z are intercepts: at most one for each modality."""

    @property
    def intercepts(self) -> slice:
        return slice(self.z.start, self.z.start + self.cell_intercept)

    @property
    def x(self) -> slice:
        return slice(0, self.n_cell_terms)

    @property
    def latent(self) -> slice:
        return slice(self.n_cell_terms, self.n_cell_terms + self.rank)

    @property
    def z(self) -> slice:
        return slice(self.n_cell_terms + self.rank, self.width)

    @property
    def gene_free(self) -> slice:
        return slice(0, self.n_cell_terms + self.rank)

    @property
    def cell_free(self) -> slice:
        return slice(self.n_cell_terms, self.width)

    @property
    def width(self) -> int:
        return self.n_cell_terms + self.rank + self.n_gene_terms


class Holdout(NamedTuple):
    """Hides the entries whose hash of (cell, gene, seed) lies in a range of the circle [0, 1)."""

    seed: int = 0
    start: float = 0.0
    width: float = 0.0

    def complement(self) -> Holdout:
        return Holdout(self.seed, (self.start + self.width) % 1, 1 - self.width)


_NO_HOLDOUT = Holdout()


class Sparsity(NamedTuple):
    """What decides which genes a sweep must treat exactly, where it may skip the zeros of the others."""

    values_per_cell: np.ndarray
    """By modality; 0 for one whose genes are all exact."""
    burst_sizes: np.ndarray
    """By gene: Σy² / Σy − 1, about its mean in the cells where it is on."""
    gene_means: np.ndarray


class Modality(NamedTuple):
    """A range of the columns."""

    columns: slice
    likelihood: Likelihood
    intercept: int | None
    """Its column of Z, if it has one."""
    weight: float = 1.0
    """How much it counts in distances between cells."""
    has_gaps: bool = False
    """Whether single entries are missing or weighted, in the cells that have the modality."""
    has_weight_layer: bool = False

    @property
    def tempering(self) -> float:
        """The factor of its log-likelihood. A whole weight above 1 would spend components on the modality's noise."""
        return min(self.weight, self.weight ** (1 / 3))


def mass_of(rows: Rows) -> np.ndarray:
    """How much each cell counts in sums over cells."""
    return rows["importance"] * (rows["weight"] > 0)


def shares_of(rows: Rows) -> np.ndarray:
    """Cells × modalities: each modality's weight in the cell's likelihood, which is 1 for a lone one."""
    return rows["shares"] if "shares" in rows else np.ones((len(rows["weight"]), 1), np.float32)


@dataclass(frozen=True)
class Problem:
    source: BlockSource
    rows: Rows
    """By cell: `id`, `batch`, `weight` (0 leaves a cell out), `offset`, and `importance`, the number of
    cells that it stands for. In a joint fit also `shares`, each modality's weight in the cell's likelihood."""
    likelihood: AnyLikelihood
    n_batches: int
    weighted: bool
    """Whether some entries are missing or have a weight other than 1."""
    has_offset_layer: bool = False
    holdout: Holdout = _NO_HOLDOUT
    held_batches: np.ndarray | None = None
    shrinks_batches: bool = False
    has_weight_layer: bool = False
    sparsity: Sparsity | None = None
    """Given if sweeps may approximate the zeros of the light genes."""
    parts: tuple[Modality, ...] = ()
    """The modalities of a joint fit."""
    measured: np.ndarray | None = None
    """In a joint fit, batches × genes: whether any cell of the batch has the gene."""

    def modalities(self, layout: Layout) -> tuple[Modality, ...]:
        """The `parts`, or one of all columns."""
        if isinstance(self.likelihood, Likelihood):
            intercept = 0 if layout.cell_intercept else None
            return (Modality(slice(0, self.n_genes), self.likelihood, intercept, has_gaps=self.weighted),)
        return self.parts

    @cached_property
    def mean_shares(self) -> np.ndarray:
        """Each modality's weight in the likelihood of an average cell."""
        return np.average(self.rows["shares"], axis=0, weights=self.mass) if self.parts else np.ones(1)

    @cached_property
    def is_complete(self) -> bool:
        """Whether every cell that takes part has every modality."""
        return not self.parts or bool(self.rows["shares"][self.mass > 0].all())

    def spread(self, by_modality: Any) -> np.ndarray:
        """For each gene, the value of its modality."""
        return np.repeat(by_modality, [part.columns.stop - part.columns.start for part in self.parts] or self.n_genes)

    @property
    def skips_zeros(self) -> bool:
        return self.sparsity is not None and not self.holdout.width

    @property
    def held(self) -> np.ndarray:
        """Marks the batches whose effects are not fitted."""
        return np.zeros(self.n_batches, bool) if self.held_batches is None else self.held_batches

    @property
    def n_cells(self) -> int:
        return self.source.n_rows

    @property
    def n_genes(self) -> int:
        return self.source.n_cols

    @cached_property
    def mass(self) -> np.ndarray:
        """How much each cell counts in averages over cells."""
        return mass_of(self.rows)

    @property
    def n_active(self) -> int:
        return int(np.count_nonzero(self.rows["weight"]))

    @property
    def least_ridge(self) -> float:
        return _LEAST_RIDGE if self.likelihood.unitless else 0.0

    @property
    def batch_ridge(self) -> float:
        return _BATCH_PRIOR if self.shrinks_batches and self.likelihood.unitless else self.least_ridge

    def subset(self, cells: np.ndarray, inflation: np.ndarray | float = 1.0) -> Problem:
        """The given cells in memory, each standing for `inflation` times as many as before."""
        rows = {name: values[cells] for name, values in self.rows.items()}
        rows["importance"] = (rows["importance"] * inflation).astype(np.float32)
        source = LocalSource.of(self.source.gather(cells), self.source.runtime).with_row_cost(self.source.row_cost)
        return replace(self, source=source, rows=rows)


@dataclass
class State:
    layout: Layout
    cells: np.ndarray
    """[X | U | Γ], float32."""
    genes: np.ndarray
    """[B | V | Z], float64."""
    batch_effects: np.ndarray
    """Batches × genes."""
    dispersion: np.ndarray
    penalty: float
    gene_penalty: np.ndarray
    """Each gene's multiple of `penalty`."""
    curvature: np.ndarray
    """Each gene's mean Fisher weight in the last sweep; zeros before the first."""
    least_scale: float = 1e-30
    """A floor for an estimated scale, which a perfect fit would send to 0."""
    anchors: np.ndarray | None = None
    """Typical rows of `cells`, kept from sweep to sweep. A sweep that needs them and finds none makes them."""
    heavy: np.ndarray | None = None
    """Likewise the genes (ascending) that are exact in a sweep that skips zeros."""
    expansion_errors: np.ndarray | None = None
    """By gene, from such sweeps: the nats that it may lose by being light."""
    inflation: np.ndarray | None = None
    """Each gene's probability of an excess zero, where its family has one."""
    follows_sample: bool = False
    """Whether the genes' side was fitted to fewer cells first."""

    def without_intercepts(self, genes: np.ndarray) -> np.ndarray:
        """Columns of `genes`, less what the cells' intercepts can stand in for, in the Fisher metric."""
        terms = self.genes[:, self.layout.intercepts].astype(genes.dtype)
        weights = terms.T * self.curvature.astype(genes.dtype)
        sizes = np.maximum(np.einsum("mj,jm->m", weights, terms), 1e-30)
        return genes - np.dot(terms, weights @ genes / sizes[:, None])

    @property
    def scores(self) -> np.ndarray:
        return self.cells[:, self.layout.latent]

    @property
    def loadings(self) -> np.ndarray:
        return self.genes[:, self.layout.latent]

    def copy(self) -> State:
        return replace(self, cells=self.cells.copy(), genes=self.genes.copy(), batch_effects=self.batch_effects.copy())

    def with_factors(self, scores: np.ndarray, loadings: np.ndarray) -> State:
        """A new state with another latent term, of any rank."""
        x, z = self.layout.x, self.layout.z
        return replace(
            self,
            layout=self.layout._replace(rank=scores.shape[1]),
            cells=np.hstack([self.cells[:, x], scores, self.cells[:, z]], dtype=np.float32),
            genes=np.hstack([self.genes[:, x], loadings, self.genes[:, z]]),
            batch_effects=self.batch_effects.copy(),
            anchors=None,
        )

    def with_components(self, kept: np.ndarray | slice) -> State:
        return self.with_factors(self.scores[:, kept], self.loadings[:, kept])

    def cell_ridge(self, problem: Problem) -> np.ndarray:
        """For each of the cells' free columns."""
        return np.repeat([self.penalty, 0.01 * problem.least_ridge], [self.layout.rank, self.layout.n_gene_terms])

    def gene_ridge(self, problem: Problem) -> np.ndarray:
        """Genes × their free columns."""
        ridge = np.full((len(self.genes), self.layout.gene_free.stop), 0.1 * problem.least_ridge)
        ridge[:, : int(self.layout.gene_intercept)] = 0
        ridge[:, self.layout.latent] = self.penalty * self.gene_penalty[:, None]
        return ridge
