from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.backed import write_blocks
from scfactor._adata.selection import Seed, resolve_seed
from scfactor._docs import shared_docs
from scfactor._engine import Block, Runtime
from scfactor._engine.block import as_block, stack
from scfactor._engine.resources import require_memory
from scfactor._messages import check_flag, check_integer, check_number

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


@shared_docs
def simulate(
    n_cells: int = 5000,
    n_genes: int = 500,
    *,
    n_types: int = 5,
    n_batches: int = 3,
    library_size: float = 1000.0,
    batch_strength: float = 0.2,
    overdispersion: float = 0.1,
    n_gradients: int = 0,
    sort_by_batch: bool = True,
    path: str | Path | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    rng: Seed = None,
) -> AnnData:
    """Simulate sparse counts with cell types, batches and library sizes, block by block.

    The model follows the splatter simulation of Castiglione et al.: gamma gene means, log-normal
    differential expression, batch factors and library sizes, and gamma-Poisson counts. Five types have
    the paper's shares and strengths, of which the fourth differs in only 1% of the genes; further
    types repeat that pattern.

    Parameters
    ----------
    n_cells, n_genes
        The shape.
    n_types, n_batches
        The numbers of cell types and of batches, which are of equal size.
    library_size
        The median of the cells' expected totals.
    batch_strength
        The typical log fold change of a gene in a batch.
    overdispersion
        α in the variance μ + αμ². 0 gives Poisson counts.
    n_gradients
        Continuous factors that act on all cells, beyond the types.
    sort_by_batch
        Whether the batches follow one another, as in most files, or are mixed.
    path
        Write the counts to this new h5ad file as they are drawn, and return it opened as backed.
    {random_state}
    {n_jobs}
    {rng}

    Returns
    -------
    CSR counts with the truth. The expected count is the softmax over genes of
    `var["log_mean"] + varm["type_effects"][:, type] + varm["batch_effects"][:, batch] +
    varm["gradient_loadings"] @ obsm["gradients"][cell]`, times `obs["library_size"]`.
    The types and batches are `obs["cell_type"]` and `obs["batch"]`.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(300, 100)
    >>> adata.shape, adata.obs["batch"].nunique()
    ((300, 100), 3)
    """
    model = _Simulation(
        check_integer("n_cells", n_cells),
        check_integer("n_genes", n_genes),
        n_types=check_integer("n_types", n_types),
        n_batches=check_integer("n_batches", n_batches),
        library_size=check_number("library_size", library_size, positive=True),
        batch_strength=check_number("batch_strength", batch_strength),
        overdispersion=check_number("overdispersion", overdispersion),
        n_gradients=check_integer("n_gradients", n_gradients, 0),
        seed=resolve_seed(random_state, rng),
    )
    if path is None:
        require_memory(16.0 * n_cells * model.expected_nonzero, "The simulation", "Pass `path=` to write it to a file.")
    cells = model.draw_cells(check_flag("sort_by_batch", sort_by_batch))

    def labels(codes: np.ndarray, stem: str, count: int) -> pd.Categorical:
        return pd.Categorical.from_codes(codes, [f"{stem}_{index + 1}" for index in range(count)])

    obs = {
        "cell_type": labels(cells.types, "type", n_types),
        "batch": labels(cells.batches, "batch", n_batches),
        "library_size": cells.library_sizes,
    }
    adata = AnnData(
        obs=pd.DataFrame(obs, index=[f"cell_{index}" for index in range(n_cells)]),
        var=pd.DataFrame({"log_mean": model.log_means}, index=[f"gene_{index}" for index in range(n_genes)]),
        varm={"type_effects": model.type_effects.T.copy(), "batch_effects": model.batch_effects.T.copy()},
    )
    if n_gradients:
        adata.obsm["gradients"], adata.varm["gradient_loadings"] = cells.gradients, model.gradient_loadings.T.copy()
    with Runtime("simulate", n_jobs) as runtime:
        blocks = model.draw_counts(cells, runtime)
        if path is not None:
            return write_blocks(adata, blocks, Path(path).expanduser())
        adata.X = stack(list(blocks)).to_matrix()
    return adata


class _Cells(NamedTuple):
    types: np.ndarray
    batches: np.ndarray
    library_sizes: np.ndarray
    gradients: np.ndarray


class _Simulation:
    """A gamma-Poisson model after splatter (Zappia et al. 2017), from which any number of cells can be drawn."""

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
        self._n_cells, self._seed = n_cells, seed
        self._library_size, self._overdispersion = library_size, overdispersion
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

    def draw_cells(self, sort_by_batch: bool) -> _Cells:
        rng, n_cells = np.random.default_rng([self._seed, 1]), self._n_cells
        batches = np.arange(n_cells) * len(self.batch_effects) // n_cells
        return _Cells(
            rng.choice(len(self._shares), n_cells, p=self._shares),
            batches if sort_by_batch else np.random.default_rng([self._seed, 3]).permutation(batches),
            self._library_size * np.exp(rng.normal(0, _LIBRARY_SD, n_cells)),
            rng.standard_normal((n_cells, len(self.gradient_loadings)), np.float32),
        )

    def draw_counts(self, cells: _Cells, runtime: Runtime) -> Iterator[Block]:
        step = max(1, _ENTRIES_PER_BLOCK // len(self.log_means))
        by_type = (self.log_means + self.type_effects).astype(np.float32)
        by_batch, by_gradient = self.batch_effects.astype(np.float32), self.gradient_loadings.astype(np.float32)

        def draw(first: int) -> Block:
            rng = np.random.default_rng([self._seed, 2, first])
            own = _Cells(*(part[first : first + step] for part in cells))
            means = np.exp(by_type[own.types] + by_batch[own.batches] + own.gradients @ by_gradient)
            means *= (own.library_sizes / means.sum(axis=1))[:, None]
            if self._overdispersion:
                means *= rng.standard_gamma(1 / self._overdispersion, means.shape, np.float32) * self._overdispersion
            return as_block(rng.poisson(means))

        return runtime.map(draw, range(0, self._n_cells, step))
