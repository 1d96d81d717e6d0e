from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.selection import Seed, resolve_seed
from scfactor._adata.writing import write_blocks
from scfactor._docs import shared_docs
from scfactor._engine import Runtime
from scfactor._engine.block import stack
from scfactor._engine.resources import require_memory
from scfactor._messages import check_flag, check_integer, check_number
from scfactor._models.simulation import Simulation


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
    model = Simulation(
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
        adata.obsm["gradients"], adata.varm["gradient_loadings"] = (
            cells.gradients,
            model.gradient_loadings.T.copy(),
        )
    with Runtime("simulate", n_jobs) as runtime:
        blocks = model.draw_counts(cells, runtime)
        if path is not None:
            return write_blocks(adata, blocks, Path(path).expanduser())
        adata.X = stack(list(blocks)).to_matrix()
    return adata
