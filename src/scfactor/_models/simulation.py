"""A gamma-Poisson model of cell types in batches, after splatter (Zappia et al. 2017)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, Runtime
from scfactor._engine.block import as_block

# Per type, from the appendix of the GMF paper: its share of the cells; the chances that a gene differs
# and that it is then lower; and the mean and sd of its log fold change.
_TYPES = np.array(
    [
        [0.1, 0.30, 0.1, 0.60, 0.1],
        [0.2, 0.10, 0.4, 0.10, 0.4],
        [0.2, 0.20, 0.9, 0.10, 0.2],
        [0.2, 0.01, 0.6, 0.01, 0.5],
        [0.3, 0.10, 0.5, 0.20, 0.4],
    ]
)
_GENE_MEAN_SHAPE = 0.6
_LIBRARY_SD = 0.2
_ENTRIES_PER_BLOCK = 2**20


class Cells(NamedTuple):
    types: np.ndarray
    batches: np.ndarray
    library_sizes: np.ndarray
    gradients: np.ndarray


class Simulation:
    """The genes' parameters, from which any number of cells can be drawn."""

    def __init__(
        self,
        n_cells: int,
        n_genes: int,
        *,
        n_types: int,
        n_batches: int,
        library_size: float,
        batch_strength: float,
        overdispersion: float,
        n_gradients: int,
        seed: int,
    ) -> None:
        self._n_cells, self._library_size, self._overdispersion, self._seed = (
            n_cells,
            library_size,
            overdispersion,
            seed,
        )
        rng = np.random.default_rng([seed, 0])
        means = rng.gamma(_GENE_MEAN_SHAPE, size=n_genes) + 0.01
        self.log_means = np.log(means / means.sum())
        shares, differs, lower, location, scale = _TYPES[np.arange(n_types) % len(_TYPES)].T[:, :, None]
        self._shares = shares.ravel() / shares.sum()
        shape = (n_types, n_genes)
        signs = np.where(rng.random(shape) < lower, -1, 1) * (rng.random(shape) < differs)
        self.type_effects = signs * np.abs(rng.normal(location, scale, shape))
        self.gradient_loadings = rng.normal(0, 0.4, (n_gradients, n_genes)) * (rng.random((n_gradients, n_genes)) < 0.1)
        self.batch_effects = rng.normal(0, batch_strength * (n_batches > 1), (n_batches, n_genes))

    @property
    def expected_nonzero(self) -> float:
        return float(-np.expm1(-self._library_size * np.exp(self.log_means)).sum())

    def draw_cells(self, sort_by_batch: bool) -> Cells:
        rng, n_cells = np.random.default_rng([self._seed, 1]), self._n_cells
        batches = np.arange(n_cells) * len(self.batch_effects) // n_cells
        return Cells(
            rng.choice(len(self._shares), n_cells, p=self._shares),
            batches if sort_by_batch else np.random.default_rng([self._seed, 3]).permutation(batches),
            self._library_size * np.exp(rng.normal(0, _LIBRARY_SD, n_cells)),
            rng.standard_normal((n_cells, len(self.gradient_loadings)), np.float32),
        )

    def draw_counts(self, cells: Cells, runtime: Runtime) -> Iterator[Block]:
        step = max(1, _ENTRIES_PER_BLOCK // len(self.log_means))
        by_type = (self.log_means + self.type_effects).astype(np.float32)
        by_batch, by_gradient = (
            self.batch_effects.astype(np.float32),
            self.gradient_loadings.astype(np.float32),
        )

        def draw(first: int) -> Block:
            rng, own = (
                np.random.default_rng([self._seed, 2, first]),
                Cells(*(part[first : first + step] for part in cells)),
            )
            means = np.exp(by_type[own.types] + by_batch[own.batches] + own.gradients @ by_gradient)
            means *= (own.library_sizes / means.sum(axis=1))[:, None]
            if self._overdispersion:
                means *= rng.standard_gamma(1 / self._overdispersion, means.shape, np.float32) * self._overdispersion
            return as_block(rng.poisson(means))

        return runtime.map(draw, range(0, self._n_cells, step))
